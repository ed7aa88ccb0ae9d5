import { randomInt } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { checkHistory, History } from '@rangewave/sim'
import { RangewaveError } from '../../src/index.js'
import { bytes, type Db, ROW_COUNT, rowKey } from './rows.js'

/** The load's keys lie among the stored rows, so every range has some. */
const keysEvery = (step: number, suffix: string): string[] =>
  Array.from({ length: ROW_COUNT / step }, (_, index) => rowKey(index * step + step / 2, suffix))

const REGISTERS = keysEvery(250, '/load/register')
const ACCOUNTS = keysEvery(1000, '/load/account')
const DRIVERS_PER_CLIENT = 2
/** Leaves the peers most of a small machine. */
const PAUSE_MS = 15

const text = (value: Uint8Array | undefined): string => Buffer.from(value ?? []).toString()
const anyOf = (keys: string[]): string => keys[randomInt(keys.length)]!

export const isLoadKey = (key: string): boolean => key.includes('/load/')

/**
 * Traffic from several clients on the same keys: single-key calls and scans, which go into one history, and transfers
 * between accounts in different ranges. Any failure but that of a condition is a violation.
 */
export class Load {
  private readonly history = new History(() => performance.now())
  /** The sum of the acknowledged transfers. */
  private readonly balances = new Map(ACCOUNTS.map((key) => [key, 0]))
  private readonly failures: string[] = []
  private readonly drivers: Promise<void>[]
  private isRunning = true
  private values = 0

  /** It starts at once. The clients are named for the reports. */
  constructor(private readonly clients: Record<string, Db>) {
    this.drivers = Object.entries(clients).flatMap(([name, db]) =>
      Array.from({ length: DRIVERS_PER_CLIENT }, () => this.drive(name, db)),
    )
  }

  /** Each client writes and reads in every range, and commits across ranges. Throws if any call so far has failed. */
  async proveService(): Promise<void> {
    for (const db of Object.values(this.clients)) {
      await Promise.all(REGISTERS.map((key) => this.put(db, key).then(() => this.get(db, key))))
      await this.transfer(db, ACCOUNTS[0]!, ACCOUNTS.at(-1)!)
    }
    if (this.failures.length > 0) throw new Error(this.failures.join('\n'))
  }

  async stop(): Promise<void> {
    this.isRunning = false
    await Promise.all(this.drivers)
  }

  /** Stops the load, reads its keys a last time through each client, and gives the violations. */
  async verify(): Promise<string[]> {
    await this.stop()
    const violations = [...this.failures]
    for (const [name, db] of Object.entries(this.clients)) {
      await Promise.all(REGISTERS.map((key) => this.get(db, key)))
      for (const [key, due] of this.balances) {
        const found = Number(text(await db.get(key)))
        if (found !== due) violations.push(`${name} finds ${found} in ${key}, and the transfers add up to ${due}`)
      }
    }
    return [...violations, ...checkHistory(this.history)]
  }

  private async drive(name: string, db: Db): Promise<void> {
    try {
      while (this.isRunning) await this.step(db).then(() => sleep(PAUSE_MS))
    } catch (error) {
      this.failures.push(`a call of ${name} failed: ${String(error)}`)
    }
  }

  private async step(db: Db): Promise<unknown> {
    const key = anyOf(REGISTERS)
    const draw = randomInt(100)
    if (draw < 25) return this.put(db, key)
    if (draw < 50) return this.get(db, key)
    if (draw < 70) {
      const { version } = await this.get(db, key)
      return this.put(db, key, version === undefined ? { ifAbsent: true } : { ifVersion: version })
    }
    if (draw < 80) return this.history.del(key, () => db.del(key).catch(forHistory))
    if (draw < 84) return this.scan(db)
    if (draw < 97) return this.transfer(db, anyOf(ACCOUNTS.slice(0, 4)), anyOf(ACCOUNTS.slice(4)))
    return this.audit(db)
  }

  private put(db: Db, key: string, condition: { ifAbsent?: boolean; ifVersion?: number } = {}) {
    const value = String(++this.values)
    return this.history.put(key, value, () => db.put(key, bytes(value), condition).catch(forHistory), condition)
  }

  private get(db: Db, key: string) {
    return this.history.get(key, async () => {
      const entry = await db.getEntry(key).catch(forHistory)
      return entry && { value: text(entry.value), version: entry.version }
    })
  }

  private scan(db: Db) {
    const first = randomInt(REGISTERS.length - 2)
    const span = { lo: REGISTERS[first]!, hi: REGISTERS[first + 2]! }
    const reverse = randomInt(2) === 0
    async function* registers() {
      try {
        for await (const { key, value, version } of db.range({ gte: span.lo, lt: span.hi, reverse })) {
          if (REGISTERS.includes(text(key))) yield { key, value: text(value), version }
        }
      } catch (error) {
        forHistory(error)
      }
    }
    return this.history.scan(registers, { span, reverse })
  }

  private async transfer(db: Db, from: string, to: string): Promise<void> {
    const amount = randomInt(1, 100)
    const changes = Object.entries({ [from]: -amount, [to]: amount })
    await db.transaction(async (tx) => {
      for (const [key, change] of changes) tx.put(key, bytes(String(Number(text(await tx.get(key))) + change)))
    })
    for (const [key, change] of changes) this.balances.set(key, this.balances.get(key)! + change)
  }

  private async audit(db: Db): Promise<void> {
    const balances = await db.transaction((tx) => Promise.all(ACCOUNTS.map((key) => tx.get(key))))
    const total = balances.reduce((sum, balance) => sum + Number(text(balance)), 0)
    if (total !== 0) throw new Error(`an audit found a total of ${total}, so it saw half of a transfer`)
  }
}

/**
 * The history records a `RangewaveError` of the present code as an outcome, and throws any other error. So a failed
 * condition from either library becomes one, and no other failure stays one.
 */
function forHistory(error: unknown): never {
  const { code, message } = error as RangewaveError
  if (code === 'CONDITION_FAILED') throw new RangewaveError(code, message)
  throw new Error(`${code}: ${message}`, { cause: error })
}
