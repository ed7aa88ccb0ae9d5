import { backUp, type CallOptions, type Client, readBackup, type Transaction } from '@rangewave/client'
import { asBuffer, pick, shuffled, sum } from '@rangewave/protocol'
import { collect, Tally } from './tally.js'
import type { WorkloadContext, Workload } from './workload.js'

export interface BankOptions {
  accountCount?: number
  /** The share of steps that take a backup or a snapshot. */
  backupShare?: number
}

interface Row {
  key: string
  value: string
}

const ACCOUNTS = 'bank/account/'
/** Receipts go below or above the accounts, so that no one range is needed by every transfer. */
const RECEIPT_BOOKS = ['bank/-receipt/', 'bank/receipt/']
const OPENING_BALANCE = 10
const LAST_TIMEOUT_MS = 60_000

/**
 * Transfers between accounts, by transaction and by conditional batch. Each leaves a receipt, so the books show
 * whether it happened, once and in full. An empty account is deleted, so that keys come and go.
 */
export function bank({ random }: WorkloadContext, options: BankOptions = {}): Workload {
  const { accountCount = 4 + Math.floor(random() * 12), backupShare = 0 } = options
  const accounts = Array.from({ length: accountCount }, (_, index) => ACCOUNTS + String(index).padStart(4, '0'))
  const keys = [...accounts, ...RECEIPT_BOOKS]
  const tally = new Tally(random)
  /** Receipts, in the order in which their transfers were acknowledged. */
  const acknowledged: string[] = []
  const refused = new Set<string>()
  let transfers = 0

  function plan(from: string, to: string, balances: (string | undefined)[], receipt: string): Row[] {
    const [had = 0, has = 0] = balances.map((balance) => Number(balance ?? 0))
    const amount = random() < 0.4 ? had : Math.ceil(random() * had)
    return [
      { key: from, value: `${had - amount}` },
      { key: to, value: `${has + amount}` },
      { key: receipt, value: `${from} ${to} ${amount}` },
    ]
  }

  /** Among the keys that are `up`. Returns whether it was acknowledged. */
  async function transfer(db: Client, up: readonly string[]): Promise<boolean> {
    const [from, to] = shuffled(random, up.filter(isAccount))
    const book = pick(
      random,
      up.filter((key) => !isAccount(key)),
    )
    if (from === undefined || to === undefined || book === undefined) return false
    const receipt = book + String(++transfers).padStart(9, '0')
    const byTransaction = (call: CallOptions): Promise<void> =>
      db.transaction(async (tx) => {
        for (const { key, value } of plan(from, to, await Promise.all([tx.get(from), tx.get(to)]), receipt)) {
          if (value === '0') tx.del(key)
          else tx.put(key, value)
        }
      }, call)
    const byBatch = async (call: CallOptions): Promise<void> => {
      const entries = await Promise.all([db.getEntry(from, call), db.getEntry(to, call)])
      const rows = plan(
        from,
        to,
        entries.map((entry) => entry?.value),
        receipt,
      )
      await db.batch(
        rows.map((row, index) => ({
          ...row,
          type: row.value === '0' ? 'del' : 'put',
          ifVersion: entries[index]?.version ?? 0,
        })),
        call,
      )
    }
    const outcome = await tally.attempt(random() < 0.7 ? byTransaction : byBatch)
    if (outcome === 'failed') refused.add(receipt)
    else if (outcome !== 'unknown') acknowledged.push(receipt)
    return typeof outcome === 'object'
  }

  /** It throws on a wrong total, which the library may pass on only if that total was true. */
  async function audit(tx: Transaction, latest: string | undefined): Promise<string[]> {
    const values =
      random() < 0.5
        ? await Promise.all(accounts.map((key) => tx.get(key)))
        : (await collect(tx.range({ prefix: ACCOUNTS, reverse: random() < 0.5 }))).map(({ value }) => value)
    const total = sum(values.map((value) => Number(value ?? 0)))
    if (total !== accountCount * OPENING_BALANCE) throw new WrongTotal(`an audit found a total of ${total}`)
    return latest === undefined || (await tx.get(latest)) ? [] : [`an audit missed the acknowledged ${latest}`]
  }

  /** The rows must be the books as they stood at one moment after the first `known` acknowledgements. */
  function checkBooks(what: string, rows: readonly Row[], known: number): string[] {
    const stored = new Map(rows.map(({ key, value }) => [key, value]))
    const due = new Map(accounts.map((key) => [key, OPENING_BALANCE]))
    for (const { key, value } of rows) {
      if (!RECEIPT_BOOKS.some((book) => key.startsWith(book))) continue
      const [from = '', to = '', amount] = value.split(' ')
      due.set(from, (due.get(from) ?? 0) - Number(amount)).set(to, (due.get(to) ?? 0) + Number(amount))
    }
    const wrong = [...due].filter(([key, balance]) => balance < 0 || balance !== Number(stored.get(key) ?? 0))
    return [
      ...wrong.map(
        ([key, balance]) => `${what}: ${key} holds ${stored.get(key) ?? 0}, and its receipts say ${balance}`,
      ),
      ...acknowledged
        .slice(0, known)
        .flatMap((key) => (stored.has(key) ? [] : `${what}: the acknowledged ${key} is missing`)),
      ...[...refused].flatMap((key) => (stored.has(key) ? `${what}: ${key} is there, though its transfer failed` : [])),
    ]
  }

  async function checkBackup(db: Client, call: CallOptions): Promise<string[]> {
    const known = acknowledged.length
    const rows = (await collect(readBackup(backUp(db, call)))).flat()
    return checkBooks(
      'a backup',
      rows.map(({ key, value }) => ({ key, value: asBuffer(value).toString() })),
      known,
    )
  }

  async function checkSnapshot(db: Client, call: CallOptions): Promise<string[]> {
    const known = acknowledged.length
    const snapshot = await db.snapshot({ prefix: 'bank/', ...call })
    return checkBooks('a snapshot', await collect(snapshot.range(call)).finally(() => snapshot.close()), known)
  }

  function operate(db: Client, up: readonly string[]): Promise<boolean> {
    const draw = random()
    // Audits and backups need every range.
    if (up.length < keys.length || (draw >= backupShare && draw < 0.85)) return transfer(db, up)
    if (draw < backupShare) return tally.check((call) => (random() < 0.5 ? checkBackup : checkSnapshot)(db, call))
    const latest = acknowledged.at(-1)
    return tally.check((call) =>
      db.transaction((tx) => audit(tx, latest), { ...call, retries: 3 }).catch(reportWrongTotal),
    )
  }

  async function verify(db: Client): Promise<string[]> {
    tally.report(await checkBackup(db, { timeout: LAST_TIMEOUT_MS }))
    tally.report(checkBooks('in the end', await collect(db.range({ prefix: 'bank/' })), acknowledged.length))
    return tally.violations
  }

  return {
    keys,
    setUp: (db) => db.putMany(accounts.map((key) => ({ key, value: `${OPENING_BALANCE}` }))),
    step: (db) => tally.burst(db, keys, (up) => operate(db, up)),
    verify,
    succeeded: () => tally.succeeded,
  }
}

/** The bank, with backups and snapshots taken during its transfers. */
export function backups(context: WorkloadContext): Workload {
  return bank(context, { backupShare: 0.06 })
}

const isAccount = (key: string): boolean => key.startsWith(ACCOUNTS)

class WrongTotal extends Error {}

function reportWrongTotal(error: unknown): string[] {
  if (error instanceof WrongTotal) return [error.message]
  throw error
}
