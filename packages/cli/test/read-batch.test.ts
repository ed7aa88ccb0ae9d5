import { Readable } from 'node:stream'
import { expect, test } from 'vitest'
import { readBatch } from '../src/files/read-batch.js'

const read = (text: string) => readBatch(Readable.from([Buffer.from(text)]))

test('a batch may have a mark, CRLF, blank lines and base64', async () => {
  expect(await read('\ufeff\r\n{"type":"put","key":"/w==","keyEncoding":"base64","value":"é","ttl":5}\r\n')).toEqual([
    { line: 2, operation: { type: 'put', key: Buffer.of(255), value: Buffer.from('é'), ttl: 5 } },
  ])
})

test.each([
  ['put a 1', /not valid JSON/],
  ['[{"type":"del","key":"a"}]', /not a JSON object/],
  ['{"key":"a","value":"1"}', /"type" must be/],
  ['{"type":"put","key":"a"}', /"value" is missing/],
  ['{"type":"put","key":"a","value":1}', /must be a string/],
  ['{"type":"put","key":"a","value":"1","version":3}', /no field "version"/],
  ['{"type":"put","key":"a","value":"1","ttl":"5"}', /milliseconds/],
  ['{"type":"put","key":"a","value":"1","ttl":5,"ttlUnit":"s"}', /ttlUnit/],
  ['{"type":"del","key":"a","ttl":5}', /no field "ttl"/],
  ['{"type":"del","key":"a","ifVersion":null}', /ifVersion must be/],
  ['{"type":"del","key":"?","keyEncoding":"base64"}', /not base64/],
  ['{"type":"del","key":""}', /at least one byte/],
  ['{"type":"check","key":"a","ifAbsent":false}', /a check needs/],
])('%s is refused with its line', async (line, cause) => {
  await expect(read(`{"type":"del","key":"fine"}\n${line}`)).rejects.toThrow(new RegExp(`^line 2: .*${cause.source}`))
})
