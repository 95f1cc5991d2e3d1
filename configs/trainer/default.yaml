# The defaults, which `rollcast train --help` lists.
