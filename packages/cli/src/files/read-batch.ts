import { type BatchOperation, requiredVersion, ttlOf } from '@rangewave/client'
import {
  BATCH_MAX,
  checkBatch,
  checkKey,
  checkValue,
  invalid,
  messageOf,
  RangewaveError,
  toKey,
  TTL_UNIT,
} from '@rangewave/protocol'
import { decodeText } from './decode.js'
import { readLines } from './lines.js'
import { BadRow, listNames } from './source.js'

export type ByteOperation = BatchOperation<Uint8Array> & { key: Buffer }

/** An operation, and the line of the file that holds it. */
export interface BatchLine {
  line: number
  operation: ByteOperation
}

type Fields = Record<string, unknown>

const COMMON_FIELDS = ['type', 'key', 'keyEncoding', 'ifVersion', 'ifAbsent']
const PUT_FIELDS = [...COMMON_FIELDS, 'value', 'valueEncoding', 'ttl', 'ttlUnit']
const EXAMPLE = 'write one object a line, such as {"type":"put","key":"a","value":"1"}'

/** Reads and checks a whole batch in JSON Lines. It stops at a bad line, and at the limits of a batch. */
export async function readBatch(file: AsyncIterable<Buffer>, encoding?: string): Promise<BatchLine[]> {
  const batch: BatchLine[] = []
  let bytes = 0
  for await (const lines of readLines(decodeText(file, encoding))) {
    for (const { line, text } of lines) {
      try {
        const operation = toOperation(parseObject(text))
        bytes += operation.key.length + (operation.type === 'put' ? operation.value.length : 0)
        checkBatch({ keys: batch.push({ line, operation }), bytes }, BATCH_MAX)
      } catch (error) {
        throw error instanceof RangewaveError ? new BadRow(line, `${error.message}. Nothing was changed`) : error
      }
    }
  }
  return batch
}

function parseObject(text: string): Fields {
  let parsed: unknown
  try {
    parsed = JSON.parse(text.trim())
  } catch (error) {
    throw invalid(`the line is not valid JSON (${messageOf(error)}); ${EXAMPLE}`)
  }
  if (typeof parsed === 'object' && parsed !== null && !Array.isArray(parsed)) return parsed as Fields
  throw invalid(`the line is not a JSON object; ${EXAMPLE}`)
}

function toOperation(fields: Fields): ByteOperation {
  const { type } = fields
  if (type !== 'put' && type !== 'del' && type !== 'check') throw invalid('"type" must be "put", "del" or "check"')
  // A field that was ignored might have been meant as a condition.
  const known = type === 'put' ? PUT_FIELDS : COMMON_FIELDS
  const unknown = Object.keys(fields).filter((name) => !known.includes(name))
  if (unknown.length > 0) throw invalid(`a ${type} has no field ${listNames(unknown)}; it takes ${known.join(', ')}`)
  const key = bytesOf(fields, 'key')
  checkKey(toKey(key))
  // `requiredVersion` and `ttlOf` check the types of what they are given.
  const ifVersion = requiredVersion(fields)
  if (type === 'check' && ifVersion === undefined) throw invalid('a check needs "ifVersion", or "ifAbsent": true')
  if (type !== 'put') return { type, key, ifVersion }
  const value = bytesOf(fields, 'value')
  checkValue(value)
  if ((fields.ttlUnit ?? TTL_UNIT) !== TTL_UNIT) throw invalid(`"ttlUnit" can only be "${TTL_UNIT}"`)
  return { type, key, value, ifVersion, ttl: ttlOf(fields) }
}

function bytesOf(fields: Fields, name: 'key' | 'value'): Buffer {
  const [text, encoding] = [fields[name], fields[`${name}Encoding`]]
  if (text === undefined) throw invalid(`"${name}" is missing`)
  if (typeof text !== 'string') throw invalid(`"${name}" must be a string; put it in quotes`)
  if (!text.isWellFormed()) throw invalid(`"${name}" holds half of a surrogate pair`)
  if (encoding === undefined) return Buffer.from(text)
  if (encoding !== 'base64') throw invalid(`"${name}Encoding" can only be "base64"`)
  const bytes = Buffer.from(text, 'base64')
  if (bytes.toString('base64') !== text) throw invalid(`the ${name} is marked as encoded but is not base64`)
  return bytes
}
