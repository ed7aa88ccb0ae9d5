import { asBuffer } from '../base/keys.js'
import { encodeRow, rowExpiryMs, rowValue } from '../range/row.js'
import { priorOf } from '../range/rows.js'
import { type CommandOf, NOT_INTEGER, OVERFLOW, type Result } from './commands.js'
import type { RangeContents } from './contents.js'
import { deadlineAfter, reapAmong } from './expiry.js'
import { replaceRow } from './replace-row.js'
import { applyOnce, refusalOf } from './write.js'

/** Text such as `007` is refused, since counting on from it would lose its spelling. */
const DECIMAL = /^(0|-?[1-9]\d*)$/
const DECIMAL_BYTES_MAX = 64

/** The retry record keeps the new value, in decimal. */
export function applyIncrement(range: RangeContents, increment: CommandOf<'increment'>): Result {
  const { key, by, ttlMs } = increment
  const { state, rows } = range
  return applyOnce(range, key, increment, () => {
    const refusal = refusalOf(range, [{ key, value: undefined }])
    if (refusal !== undefined) return refusal
    reapAmong(range, [{ key }])
    const row = rows.get(key)
    const before = row ? integerIn(rowValue(row)) : 0
    if (before === undefined) return NOT_INTEGER
    if (!Number.isSafeInteger(before) || !Number.isSafeInteger(before + by)) return OVERFLOW
    const value = Buffer.from(String(before + by))
    const deadlineMs = row ? rowExpiryMs(row) : ttlMs && deadlineAfter(state, ttlMs)
    const version = state.version + 1
    replaceRow(range, key, priorOf(key, row), version, encodeRow(version, value, deadlineMs))
    return { result: version, detail: value }
  })
}

export function integerIn(value: Uint8Array): number | undefined {
  const text = value.length <= DECIMAL_BYTES_MAX ? asBuffer(value).toString('latin1') : ''
  return DECIMAL.test(text) ? Number(text) : undefined
}
