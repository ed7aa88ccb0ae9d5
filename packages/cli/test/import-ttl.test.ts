import { Readable } from 'node:stream'
import { expect, test } from 'vitest'
import { jsonLine } from '../src/files/entry-formats.js'
import { importFile, type ImportOptions } from '../src/index.js'

async function imported(file: string, options?: ImportOptions) {
  const rows: [value: string, ttl: number | undefined][] = []
  const putMany = async (batch: { value: Uint8Array; ttl?: number }[]) => {
    for (const { value, ttl } of batch) rows.push([Buffer.from(value).toString(), ttl])
  }
  const { warnings } = await importFile({ putMany }, Readable.from([Buffer.from(file)]), options)
  return { rows, warnings: warnings.map(({ kind }) => kind) }
}

const line = (key: string, ttl?: number) => jsonLine({ key: Buffer.from(key), value: Buffer.from('v'), ttl })

test('an export keeps the time left, and the last row of a key decides', async () => {
  const { rows, warnings } = await imported(line('a', 5000) + line('b', 1) + line('c', 9) + line('c'))
  expect([rows.map(([, ttl]) => ttl), warnings]).toEqual([[5000, 1, undefined], []])
})

test('a table can give an expiry to some rows', async () => {
  const { rows } = await imported('Key;Value;TTL;ttlunit\na;1;5000;MS\nb;2;;\n')
  expect(rows.flat()).toEqual(['1', 5000, '2', undefined])
})

test.each([
  ['key,value,ttl\na,1,300\n', {}, '{"key":"a","value":"1","ttl":"300"}', ['ttlAsData']],
  ['{"key":"a","value":"1","ttl":300}', {}, '{"key":"a","value":"1","ttl":300}', ['ttlAsData']],
  ['{"key":"a","value":"1","ttl":3,"ttlUnit":"h"}', {}, '{"key":"a","value":"1","ttl":3,"ttlUnit":"h"}', ['ttlAsData']],
  [line('a', 300), { key: '{key}' }, line('a', 300).trim(), []],
  [line('a', 300), { value: 'value' }, 'v', []],
])("a user's own ttl is data: %j with %j", async (file, options, value, warnings) => {
  expect(await imported(file, options)).toEqual({ rows: [[value, undefined]], warnings })
})

test.each(['0', '-1', '30.000', 'soon', '9'.repeat(20)])('an expiry of %s is a bad row', async (ttl) => {
  await expect(imported(`key,value,ttl,ttlUnit\na,1,${ttl},ms\n`)).rejects.toThrow(/^line 2: "ttl" must be/)
})
