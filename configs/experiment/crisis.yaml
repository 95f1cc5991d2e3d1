# @package _global_
# 5,000 US mortgages through the 2008 crisis: dcr.csv from Rösch and Scheule, "Deep Credit Risk".
#   rollcast train experiment=crisis data.path=dcr.csv out=runs/crisis
data:
  period: 3
  columns:
    loan_id: id
    date: time
    state: status_time
    balance: balance_time
    rate: interest_rate_time
    ltv: LTV_orig_time
    origination_date: orig_time
    maturity_date: mat_time
  states: [performing, default, prepaid, matured]
  codes: {0: performing, 1: default, 2: prepaid}
  # A row describes the loan at the start of a quarter, and its status tells how that quarter ended.
  outcome_ahead: true
  ignore:
    # These give the outcome away.
    - default_time
    - payoff_time
    - res_time
    - lgd_time
    - recovery_res
    # These are the calendar in disguise.
    - first_time
    - hpi_orig_time

macro:
  # rate_time is no macro series: it is fixed when a loan is made, so it stays a loan feature.
  columns: {unemployment: uer_time, hpi: hpi_time, gdp_growth: gdp_time}
