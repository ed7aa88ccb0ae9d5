/** Tries every order of the completed operations and any of the others, with no memo and no pruning. */
export function someOrderFits(operations, state, step) {
  if (operations.every(({ end }) => end === Infinity)) return true
  return operations.some((operation) => {
    if (operations.some(({ end }) => end < operation.start)) return false
    const next = step(state, operation)
    const rest = operations.filter((other) => other !== operation)
    return next !== undefined && someOrderFits(rest, next, step)
  })
}
