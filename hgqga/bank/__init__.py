"""The bank, which buys shots in advance, in few hardware jobs, and builds later batches from them.

`forecast` predicts which circuit pieces will be needed, `orders` turns that into a batch to buy,
and `bank` keeps the stock and hands it out.
"""
