/**
 * How many peers may fail, whichever they are, with `majority` of a range's healthy voters still up and reachable. A
 * relayed voter is also lost with the last of its relays, so one failure can cost several votes.
 */
export function failuresTolerated(
  healthy: readonly string[],
  majority: number,
  relaysOf: ReadonlyMap<string, readonly string[]>,
): number {
  const relayed = healthy.filter((peer) => relaysOf.has(peer))
  let fewest = Infinity
  // Each set of relayed voters is cut off in turn. The votes that are then still to spare cost a failure each.
  for (let set = 0; set < 2 ** relayed.length; set++) {
    const cutOff = relayed.filter((_, index) => set & (1 << index))
    const failed = new Set(cutOff.flatMap((peer) => relaysOf.get(peer) ?? []))
    const left = healthy.filter((peer) => !failed.has(peer) && !cutOff.includes(peer)).length
    fewest = Math.min(fewest, failed.size + Math.max(0, left - majority + 1))
  }
  return Math.max(0, fewest - 1)
}
