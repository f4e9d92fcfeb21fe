name: null          # by default, the function's
function: null      # model.py:loss, or package.module:loss
bounds: null        # [[0, 1], [-5, 5]]
integrality: null   # with bounds: [false, true]
variables: null     # in place of bounds: {rate: [0, 1], layers: {low: 1, high: 8, integer: true}}
maximize: false
vectorized: false   # the function takes shape (d, S) and returns (S,)
args: []            # passed on to the function
optimum: null       # the best value, if it is known
