# Rerun the experiments of the five papers, and write one table of results.
#
# Examples:
#   zoo reproduce quick=true
#   zoo reproduce papers=[ray,asch] jobs=2 out=runs/papers
#
# Runs that out already holds are not repeated, so the same command continues after an interruption.
defaults:
  - _self_

papers: all  # or some of ray, asch, fang, lim and heim
quick: false  # one seed, small models and short series: a check that all runs, not a result
seeds: null  # by default as many as each experiment states
jobs: 1  # local processes
cluster: null  # or a Dask scheduler, as in tcp://HOST:8786
out: null  # by default a new folder under runs/
