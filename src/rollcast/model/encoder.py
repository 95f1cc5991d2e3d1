"""Causal self-attention over a loan's months, read out at the forecast origin."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rollcast.features.columns import FittedColumns
from rollcast.features.history import History
from rollcast.features.inputs import Widths
from rollcast.model.settings import ModelSettings

TOKEN_WIDTH = 16
ARREARS_COST = 0.2  # the lasso on past arrears, against 1 on other inputs: they always matter
LAG_STD = 0.1  # of the lags' first embeddings: enough to tell the months apart
# Inputs start small, so the tanh and the gate are steepened to be non-linear from the first epoch.
STEP_SLOPE, GATE_SLOPE = 2, 3
GATE_GAIN = 2  # a gate starts half open, and should then pass its input unchanged


class MemberLinear(nn.Module):
    """A linear layer for each ensemble member: [members, batch, in] → [members, batch, out]."""

    def __init__(self, members: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        bound = gain / math.sqrt(inputs)
        self.weight = nn.Parameter(torch.empty(members, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class OriginEmbedding(nn.Module):
    """The origin's row: piecewise-linear codes of the ranks, plain values and labels."""

    first_code: Tensor
    edges: Tensor
    costs: Tensor

    def __init__(self, columns: FittedColumns, widths: Widths, settings: ModelSettings) -> None:
        super().__init__()
        self.members = settings.members
        width = settings.members * settings.encoder_width
        plain = widths.ranks * settings.bins + widths.flags
        self.numbers = nn.Linear(plain + widths.arrears, width)
        # The bins are narrower towards the ends, where risk changes fastest.
        edges = (1 - torch.linspace(0, math.pi, settings.bins + 1).cos()) / 2
        self.register_buffer("edges", edges, persistent=False)
        sizes = torch.tensor([0] + [column.size for column in columns.text])
        self.register_buffer("first_code", sizes.cumsum(0)[:-1], persistent=False)
        # Zero, so that a label which training never met has no effect.
        self.labels = nn.Parameter(torch.zeros(int(sizes.sum()), width))
        costs = torch.ones(self.numbers.in_features + len(self.labels))
        costs[plain : plain + widths.arrears] = ARREARS_COST
        self.register_buffer("costs", costs, persistent=False)

    def forward(self, history: History) -> Tensor:
        low, high = self.edges[:-1], self.edges[1:]
        # [origins, ranks, bins]: the share of each bin that lies below the rank.
        pieces = (history.ranks[..., None] - low).div_(high - low).clamp_(0, 1)
        centred = pieces.sub_(1 - (low + high) / 2).flatten(1)
        x = self.numbers(torch.cat([centred, history.flags, history.arrears], dim=1))
        if len(self.labels):
            x = x + F.embedding_bag(history.codes + self.first_code, self.labels, mode="sum")
        return x.unflatten(1, (self.members, -1)).transpose(0, 1)

    def group_lasso(self) -> Tensor:
        """The group lasso: each input's weights count by their norm, averaged over members.

        On piecewise-linear codes this penalises total variation, so responses stay flat
        except where the data ask for a step.
        """
        by_input = torch.cat([self.numbers.weight.T, self.labels]).unflatten(1, (self.members, -1))
        return (self.costs @ torch.linalg.vector_norm(by_input, dim=-1)).mean()


class HistoryAttention(nn.Module):
    """The origin attends to itself and earlier months. All heads share keys and values.

    Only the origin's output is ever used, so the other positions' queries are not computed.
    """

    def __init__(self, token: int, settings: ModelSettings) -> None:
        super().__init__()
        members, width, self.heads = settings.members, settings.encoder_width, settings.heads
        self.embed = nn.Linear(token, TOKEN_WIDTH)
        self.lag = nn.Parameter(LAG_STD * torch.randn(settings.history + 1, TOKEN_WIDTH))
        self.query = MemberLinear(members, width, self.heads * TOKEN_WIDTH)
        self.out = MemberLinear(members, self.heads * TOKEN_WIDTH, width)

    def forward(self, x: Tensor, history: History) -> Tensor:
        """From x to what it reads, both [members, origins, width].

        `months` is [origins, length, TOKEN_WIDTH], and `scores` [origins, length, members × heads].
        """
        months = F.relu(self.embed(history.tokens) + F.embedding(history.lags, self.lag))
        queries = self.query(x).transpose(0, 1).reshape(len(months), -1, TOKEN_WIDTH)
        scores = months @ queries.mT / math.sqrt(TOKEN_WIDTH)
        padding = history.lags[..., None] == len(self.lag) - 1
        read = scores.masked_fill(padding, -math.inf).softmax(1).mT @ months
        return self.out(read.reshape(len(months), len(x), -1).transpose(0, 1))


class Encoder(nn.Module):
    """z for each member, as [members, origins, width]."""

    def __init__(self, columns: FittedColumns, widths: Widths, settings: ModelSettings) -> None:
        super().__init__()
        members, width = settings.members, settings.encoder_width
        self.origin = OriginEmbedding(columns, widths, settings)
        self.attention = HistoryAttention(widths.token, settings)
        self.hidden = MemberLinear(members, width, width)
        self.gate = MemberLinear(members, width, width)
        self.out = MemberLinear(members, width, settings.width)
        self.dropout = settings.dropout

    def activate(self, x: Tensor) -> Tensor:
        """ReLU, then dropout."""
        if not (self.training and self.dropout):
            return F.relu(x)
        # F.dropout draws its mask slowly on a CPU.
        return F.relu(x) * (torch.rand_like(x).ge_(self.dropout) / (1 - self.dropout))

    def forward(self, history: History) -> Tensor:
        x = self.origin(history).contiguous()
        x = x + self.attention(x, history)
        # The tanh gives thresholds and the gate interactions, which ReLUs alone learn slowly.
        hidden = self.activate(self.hidden(torch.tanh(STEP_SLOPE * x) + self.activate(x)))
        gate = torch.sigmoid(GATE_SLOPE * self.gate(x))
        return self.out(torch.addcmul(x, hidden, gate, value=GATE_GAIN))
