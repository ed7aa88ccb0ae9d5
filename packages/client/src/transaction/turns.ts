import { compareKeys, END_TURN, ignoreExpected, type Key, randomId, TAKE_TURN } from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** Each turn costs two requests. A transaction that loses on more keys than this takes its chances on the rest. */
const TURNS_MAX = 8

/**
 * The turns of one transaction: one on each key that it has lost on. They are taken in key order, so transactions
 * cannot wait for each other in a circle. They only save wasted runs (see node's transaction/turns.ts), so a turn that
 * cannot be had is done without.
 */
export class Turns {
  private readonly id: string
  /** In order. */
  private readonly keys: Key[] = []
  /** A wait for a turn has failed, so the transaction neither takes turns nor gives way to them. */
  private abandoned = false

  constructor(private readonly session: Session) {
    this.id = randomId(session.ports.random)
  }

  /** The id to commit under, for as long as the transaction could take another turn if it were told to. */
  get idIfRoom(): string | undefined {
    return !this.abandoned && this.keys.length < TURNS_MAX ? this.id : undefined
  }

  /** Returns whether the key is new. The turns above it are given up, to be taken again after it. */
  add(key: Key): boolean {
    if (this.keys.includes(key)) return false
    this.release(this.keys.filter((held) => held > key))
    this.keys.push(key)
    this.keys.sort(compareKeys)
    return true
  }

  /** Resolves once it has every turn. If the call's time is up first, it gives them all up for good. */
  async take(call: Call): Promise<void> {
    if (await this.takeAll(call)) return
    this.abandoned = true
    this.end()
  }

  end(): void {
    this.release(this.keys.splice(0))
  }

  private async takeAll(call: Call): Promise<boolean> {
    const { router, ports } = this.session
    for (let index = 0, key; (key = this.keys[index]) !== undefined;) {
      if (ports.clock.now() >= call.deadlineMs) return false
      const request = { id: this.id, ageMs: ports.clock.now() - call.startMs }
      const reply = await router.toKey(TAKE_TURN, { key }, request, call).catch(ignoreExpected)
      if (!reply) return false
      // Starting over renews the turns that it has, while it waits for this one.
      index = reply.granted ? index + 1 : 0
    }
    return true
  }

  private release(keys: readonly Key[]): void {
    const { router, tunables } = this.session
    for (const key of keys) {
      void router.toKey(END_TURN, { key }, { id: this.id }, router.within(tunables.callTimeoutMs)).catch(ignoreExpected)
    }
  }
}
