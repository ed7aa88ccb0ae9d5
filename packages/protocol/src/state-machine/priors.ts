/**
 * What a write must know of the rows that it replaces. The primary reads them once and logs this with the write, so no
 * replica reads as it applies.
 *
 * Invariant: a prior is logged only for a key that no earlier, unapplied command can change. So it is what every replica
 * would read, and a replica that is given none reads for itself.
 */
import { asBuffer } from '../base/keys.js'
import { ABSENT, type Mutation, type Prior, unpackMutations } from '../range/row.js'
import type { Write } from './commands.js'

/** One for each mutation: a 48-bit version, then a 32-bit size. */
const PRIOR_BYTES = 10
const UNKNOWN = 0xffffffff

/** A row that expires is left unknown, since it may be gone by the time the write is applied. */
export function packPriors(priors: readonly (Prior | undefined)[]): Uint8Array {
  const packed = Buffer.allocUnsafe(priors.length * PRIOR_BYTES)
  priors.forEach((prior, index) => {
    packed.writeUIntBE(prior?.version ?? ABSENT, index * PRIOR_BYTES, 6)
    packed.writeUInt32BE(prior && !prior.expires ? prior.bytes : UNKNOWN, index * PRIOR_BYTES + 6)
  })
  return packed
}

/** A logged write's mutations, each with its prior if it has one. */
export function mutationsOf({ mutations: packed, priors }: Write): Mutation[] {
  const mutations = unpackMutations(packed)
  if (!priors) return mutations
  const known = asBuffer(priors)
  mutations.forEach((mutation, index) => {
    const bytes = known.readUInt32BE(index * PRIOR_BYTES + 6)
    if (bytes !== UNKNOWN) mutation.prior = { version: known.readUIntBE(index * PRIOR_BYTES, 6), bytes }
  })
  return mutations
}
