name: optimize
