import { isUtf8 } from 'node:buffer'
import { type BatchOperation, requiredVersion, ttlOf } from '@rangewave/client'
import { invalid, RangewaveError, TTL_UNIT } from '@rangewave/protocol'

type Fields = Record<string, unknown>

const COMMON_FIELDS = ['type', 'key', 'keyEncoding', 'ifVersion', 'ifAbsent']
const FIELDS = {
  put: [...COMMON_FIELDS, 'value', 'valueEncoding', 'ttl', 'ttlUnit'],
  del: COMMON_FIELDS,
  check: COMMON_FIELDS,
}

/** Reads a JSON array of operations. A misspelt field is refused, since ignoring it might drop a condition. */
export function parseBatch(body: Buffer): BatchOperation<Uint8Array>[] {
  const list = parseJson(body)
  if (!Array.isArray(list))
    throw invalid('the body must be a JSON array of operations, such as {"type":"del","key":"k"}')
  return list.map((item: unknown, index) => {
    try {
      return operationOf(item)
    } catch (error) {
      throw error instanceof RangewaveError
        ? new RangewaveError(error.code, `operation ${index}: ${error.message}`)
        : error
    }
  })
}

function parseJson(body: Buffer): unknown {
  if (!isUtf8(body)) throw invalid('the body is not UTF-8; give other bytes in base64')
  try {
    return JSON.parse(body.toString())
  } catch {
    throw invalid('the body is not JSON')
  }
}

function operationOf(item: unknown): BatchOperation<Uint8Array> {
  const fields = (item ?? {}) as Fields
  const { type } = fields
  if (type !== 'put' && type !== 'del' && type !== 'check') throw invalid('its type must be put, del or check')
  const stray = Object.keys(fields).find((name) => !FIELDS[type].includes(name))
  if (stray !== undefined)
    throw invalid(`unknown field "${stray.slice(0, 40)}": a ${type} takes ${FIELDS[type].join(', ')}`)
  const common = { key: bytesOf(fields, 'key'), ifVersion: requiredVersion(fields) }
  if ((fields.ttlUnit ?? TTL_UNIT) !== TTL_UNIT) throw invalid(`"ttlUnit" can only be "${TTL_UNIT}"`)
  return type === 'put' ? { type, ...common, value: bytesOf(fields, 'value'), ttl: ttlOf(fields) } : { type, ...common }
}

/** The reverse of `portableEntry`. */
function bytesOf(fields: Fields, name: 'key' | 'value'): Buffer {
  const [text, encoding] = [fields[name], fields[`${name}Encoding`]]
  if (typeof text !== 'string') throw invalid(`its ${name} must be a string`)
  if (!text.isWellFormed()) throw invalid(`its ${name} holds half of a surrogate pair, which UTF-8 cannot store`)
  if (encoding === undefined) return Buffer.from(text)
  if (encoding !== 'base64') throw invalid(`${name}Encoding must be base64, or left out for text`)
  const bytes = Buffer.from(text, 'base64')
  // Node skips whatever is not base64.
  if (bytes.toString('base64') !== text) throw invalid(`its ${name} is not padded base64`)
  return bytes
}
