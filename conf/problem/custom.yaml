name: null          # by default, the function's or the program's
function: null      # model.py:loss, or package.module:loss
command: null       # in place of function: ./simulate --radius {radius}
templates: null     # with a command: [deck.cir], input files with {{ name }} in them
cwd: null           # where the command starts: the problem file's folder, another, or "{folder}"
exit_codes: null    # with a command: [0, 1], if 1 is no failure
bounds: null        # [[0, 1], [-5, 5]]
integrality: null   # with bounds: [false, true]
log: null           # with bounds: [true, false] searches the first variable's logarithm
variables: null     # in place of bounds: {rate: [0, 1], kind: {choices: [a, b]}}
named: false        # the function takes a dict by name, as it does whenever a choice is text
value: null         # the output that is the objective: cost
limits: null        # on outputs: {stress: [null, 250]}
constraints: null   # model.py:constraints, in SciPy's forms
maximize: false
vectorized: false   # the function takes shape (d, S) and returns (S,)
args: []            # passed on to the function, or put after the command
optimum: null       # the best value, if it is known
noisy: false        # true if the same point can give different values; see task.rechecks
