import { boundaryAfter, type Claim, clip, END, extentsOf, hullOf, type Key, type Span } from '@rangewave/protocol'

/** The start of what a claim has from one boundary on: about `bytesMax` of it. Undefined if nothing is left. */
export function nextPart(whole: Claim, from: Key, bytesMax: number): (Span & { claim: Claim }) | undefined {
  const rest = clip(whole, { lo: from, hi: END })
  const claim = clip(rest, { lo: from, hi: boundaryAfter(extentsOf(rest), 'left', bytesMax) ?? END })
  const hull = hullOf(claim)
  return hull && { ...hull, claim }
}
