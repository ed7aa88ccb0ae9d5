import { type AdminState, type Grant, LEVEL_2, RangewaveError } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** Says whether a scoped token is good at this moment. */
export class Standing {
  private revoked: { of: AdminState; names: Set<string> } | undefined
  private isInformed = false

  /** `isInTouch` says whether this peer has heard the admin state from another, or can serve with no other. */
  constructor(
    private readonly context: PeerContext,
    private readonly isInTouch: () => boolean,
  ) {}

  check(grant: Grant): void {
    const ending = this.endingOf(grant)
    if (ending) throw ending
    // The token may have been revoked while this peer was down.
    if (!(this.isInformed ||= this.isInTouch()))
      throw new RangewaveError('UNAVAILABLE', 'the peer has yet to hear from others which tokens are revoked')
    // Older peers neither take such a token nor pass its revocation on.
    if (this.context.cluster.level < LEVEL_2)
      throw new RangewaveError('UNAUTHORIZED', 'a scoped token needs every peer to be upgraded; see `rangewave status`')
  }

  /** The refusal of a token that has expired or was revoked. */
  endingOf({ name, expiresMs = Infinity }: Grant): RangewaveError | undefined {
    const { cluster, ports } = this.context
    if (this.revoked?.of !== cluster.admin) this.revoked = { of: cluster.admin, names: new Set(cluster.admin.revoked) }
    if (this.revoked.names.has(name))
      return new RangewaveError('UNAUTHORIZED', `the token ${name} was revoked; a new one needs another name`)
    if ((ports.clock.date?.() ?? ports.clock.now()) < expiresMs) return undefined
    return new RangewaveError('UNAUTHORIZED', `the token ${name} has expired`)
  }
}
