import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { connect } from '../src/index.js'
import { ask, failure, rangewave, spawnCommand } from './command.js'

const cluster = new LocalCluster()
const open = () => connect({ peers: cluster.addresses, keyEncoding: 'view', valueEncoding: 'view' })
const rows = (...keys: string[]) => keys.map((key) => ({ key, value: Buffer.from(key.toUpperCase()) }))
const everyByte = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
let peer: LocalPeer
let db: Awaited<ReturnType<typeof open>>

beforeAll(async () => {
  peer = await cluster.add()
  db = await open()
})
afterAll(async () => {
  await db?.close()
  await cluster.close()
})

async function stored(prefix: string) {
  const entries = []
  for await (const { key, value } of db.range({ prefix })) entries.push({ key, value })
  return entries
}

describe.concurrent('on one peer', () => {
  test('put reads stdin, and get gives the exact bytes back', async () => {
    expect(await ask(peer, ['put', '--hex', '00ff'], { input: everyByte })).toMatchObject({ code: 0, out: '', err: '' })
    const env = { RANGEWAVE_PEER: `127.0.0.1:${peer.port}` }
    expect(await rangewave(['get', '--hex', '00ff'], { env })).toMatchObject({ code: 0, bytes: everyByte, err: '' })
  })

  test('conditions decide the exit code of put and del', async () => {
    const { version } = JSON.parse((await ask(peer, ['put', 'lock', 'é', '--if-absent', '--json'])).out)
    expect(await ask(peer, ['put', 'lock', 'b', '--if-absent'])).toMatchObject(failure(1, /the key exists/))
    expect(await ask(peer, ['del', 'lock', '--if-version', `${version + 1}`])).toMatchObject(failure(1, /version/))
    expect(JSON.parse((await ask(peer, ['get', 'lock', '--json'])).out)).toEqual({ key: 'lock', value: 'é', version })
    expect(await ask(peer, ['del', 'lock', '--if-version', `${version}`])).toMatchObject({ code: 0, out: '' })
    expect(await db.get('lock')).toBeUndefined()
  })

  test('an absent key is exit code 1, and its name cannot drive the terminal', async () => {
    expect(await ask(peer, ['get', 'a\x1b[2J\n\u202e'])).toMatchObject(failure(1, /"a\\x1b\[2J\\n\\u202e"/))
  })

  test('range takes bounds, direction and limit', async () => {
    await db.putMany(rows('r/a', 'r/b\x9b', 'r/c', 'r/d', 'r0'))
    expect((await ask(peer, ['range', 'r/b', 'r/d'])).out).toBe('r/b\\u009b\tR/B\\u009b\nr/c\tR/C\n')
    const last = await ask(peer, ['range', '--prefix', 'r/', '--reverse', '--limit', '2', '--keys-only'])
    expect(last.out).toBe('r/d\nr/c\n')
    expect((await ask(peer, ['range', '--prefix', 'r/b', '--json'])).out).toMatch(
      /^\{"key":"r\/b\\u009b","value":"R\/B\\u009b","version":\d+\}\n$/,
    )
  })

  test('range ends quietly when its reader has had enough', async () => {
    await db.putMany(Array.from({ length: 2000 }, (_, n) => ({ key: `long/${n}`, value: Buffer.alloc(1000, 'x') })))
    const child = spawnCommand(['range', '--prefix', 'long/', '--peer', peer.address])
    child.stdout.once('data', () => child.stdout.destroy())
    expect(await Promise.all([text(child.stderr), once(child, 'close')])).toEqual(['', [0, null]])
  })

  test('import reports what it wrote, and export gives it to a spreadsheet as text', async () => {
    const file = join(cluster.folder, 'places.csv')
    writeFileSync(file, '\ufeffPlaces\r\nID;Note\r\n007;old\r\n8;a,b\r\n007;=1+1\r\n" ";\r\n')
    expect(await ask(peer, ['import', file, '--key', 'csv/{id}', '--value', 'note'])).toMatchObject({
      code: 0,
      out: 'Read 3 rows, wrote 2 keys.\n1 row shared a key with a later row, which replaced it: line 3 by line 5\n',
      err: expect.stringMatching(
        /^The header is on line 2. Skipped what is above it.\nWarning: 1 row \(line 6\) .*\n$/,
      ),
    })
    const { out, err } = await ask(peer, ['export', '--prefix', 'csv/', '--format', 'csv'])
    expect(out).toBe(`key,value\ncsv/007,'=1+1\ncsv/8,"a,b"\n`)
    expect(err).toMatch(/^Warning: 1 cell .*"csv\/007".*JSON Lines.*\n$/)
  })

  test('a bad row stops import with its line, after the rows before it', async () => {
    const result = await ask(peer, ['import', '-', '--key', 'bad/{id}'], { input: '{"id":1}\n{"id":\x1b}\n{"id":3}\n' })
    expect(result).toMatchObject(failure(2, /line 2: .*Wrote 1 row, through line 1/))
    expect(result.err).not.toContain('\x1b')
    expect(await stored('bad/')).toEqual([{ key: Buffer.from('bad/1'), value: Buffer.from('{"id":1}') }])
  })

  test('export comes back byte for byte through a plain import', async () => {
    const entries = [...rows('x/\x00é'), { key: Buffer.from('x/\xff\x80', 'latin1'), value: everyByte }]
    await db.putMany(entries)
    const before = await stored('x/')
    const { bytes } = await ask(peer, ['export', '--prefix', 'x/'])
    for (const { key } of entries) await db.del(key)
    const report = JSON.parse((await ask(peer, ['import', '-', '--json'], { input: bytes })).out)
    expect(report).toMatchObject({ rowsRead: 2, keysWritten: 2, duplicates: 0 })
    expect(await stored('x/')).toEqual(before)
  })

  test.each([
    [['range', '--limit', 'ten'], /--limit.*whole number/],
    [['get'], /missing required argument 'key'/],
    [['get', 'k', '--secret', 'abc'], /unknown option '--secret'/],
    [['import', 'no-such-file.csv'], /cannot read no-such-file.csv: no such file/],
  ])('bad usage is exit code 2: %j', async (args, cause) => {
    expect(await ask(peer, args)).toMatchObject(failure(2, cause))
  })
})

test('--help lists the commands, and a mistyped one gets a hint', async () => {
  expect(await rangewave(['--help'])).toMatchObject({ code: 0, out: expect.stringMatching(/import.*Examples/s) })
  expect(await rangewave(['improt'])).toMatchObject(failure(2, /Did you mean import/))
})
