import type { Clock } from '../base/ports.js'
import { Contact } from '../cluster/peer-info.js'
import { double, type Infer, message } from '../wire/schema.js'

/** A peer that was light `ageMs` ago: its cost over its `thres`, and the bytes that it would have to hand over to migrate. */
const Hint = message('Hint', { contact: [1, Contact], ageMs: [2, double], fill: [3, double], bytes: [4, double] })
export type Hint = Infer<typeof Hint>

export const LightPeers = message('LightPeers', { hints: [1, Hint, 'repeated'] })
export type LightPeers = Infer<typeof LightPeers>

const SENT_MAX = 5
const KEPT_MAX = 24

/** Light peers that this one has heard of, from routed requests and their replies. */
export class Hints {
  /** This peer, while it is light and free. */
  own: () => Omit<Hint, 'ageMs'> | undefined = () => undefined
  /** Newest first. */
  private heard: { hint: Hint; lightMs: number }[] = []

  /** A hint ages by `hopMs` each time it is passed on. Otherwise one that is always on its way would stay new. */
  constructor(
    private readonly clock: Clock,
    private readonly hopMs: number,
  ) {}

  offer(): LightPeers {
    const own = this.own()
    const hints = own ? [{ ...own, ageMs: 0 }] : []
    return { hints: hints.concat(this.newest(SENT_MAX - hints.length)) }
  }

  take(light: LightPeers | undefined): void {
    const nowMs = this.clock.now()
    for (const hint of light?.hints ?? []) {
      const lightMs = nowMs - hint.ageMs - this.hopMs
      const { peer } = hint.contact
      if (this.heard.some((known) => known.hint.contact.peer === peer && known.lightMs >= lightMs)) continue
      this.forget(peer)
      const later = this.heard.findLastIndex((known) => known.lightMs > lightMs)
      this.heard.splice(later + 1, 0, { hint, lightMs })
      this.heard.length = Math.min(this.heard.length, KEPT_MAX)
    }
  }

  newest(count = KEPT_MAX): Hint[] {
    const nowMs = this.clock.now()
    return this.heard.slice(0, count).map(({ hint, lightMs }) => ({ ...hint, ageMs: nowMs - lightMs }))
  }

  forget(peer: string): void {
    this.heard = this.heard.filter(({ hint }) => hint.contact.peer !== peer)
  }
}
