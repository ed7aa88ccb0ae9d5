import { type BatchOperation, requiredVersion, ttlOf } from '@rangewave/client'
import { invalid, RangewaveError, TTL_UNIT } from '@rangewave/protocol'
import { bytesOf, checkFieldNames, type Fields, parseJson } from './json-body.js'

const COMMON_FIELDS = ['type', 'key', 'keyEncoding', 'ifVersion', 'ifAbsent']
const FIELDS = {
  put: [...COMMON_FIELDS, 'value', 'valueEncoding', 'ttl', 'ttlUnit'],
  del: COMMON_FIELDS,
  check: COMMON_FIELDS,
}

/** Reads a JSON array of operations. */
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

function operationOf(item: unknown): BatchOperation<Uint8Array> {
  const fields = (item ?? {}) as Fields
  const { type } = fields
  if (type !== 'put' && type !== 'del' && type !== 'check') throw invalid('its type must be put, del or check')
  checkFieldNames(fields, FIELDS[type], `a ${type}`)
  const common = { key: bytesOf(fields, 'key'), ifVersion: requiredVersion(fields) }
  if ((fields.ttlUnit ?? TTL_UNIT) !== TTL_UNIT) throw invalid(`"ttlUnit" can only be "${TTL_UNIT}"`)
  return type === 'put' ? { type, ...common, value: bytesOf(fields, 'value'), ttl: ttlOf(fields) } : { type, ...common }
}
