import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { createReadStream, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { type Client, connect } from '../src/index.js'
import { failure, rangewave, spawnCommand } from './command.js'

const cluster = new LocalCluster()
const isLinux = process.platform === 'linux'
let peer: LocalPeer
let db: Client
let env: Record<string, string>

beforeAll(async () => {
  peer = await cluster.add()
  db = await connect({ peers: cluster.addresses })
  env = { RANGEWAVE_PEER: peer.address }
})
afterAll(async () => {
  await db?.close()
  await cluster.close()
})

const run = (args: string[], input?: string) => rangewave(args, { env, input })
const jsonLines = (...rows: object[]) => rows.map((row) => `${JSON.stringify(row)}\n`).join('')

/** Starts a command. `ended` waits for every process that shares its output, and gives the lines not yet read. */
function start(args: string[]) {
  const child = spawnCommand(args, env)
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]()
  const closed = Promise.all([text(child.stderr), once(child, 'close')])
  const nextLine = async () => (await lines.next()).value as string
  async function ended() {
    const rest = []
    for await (const line of lines) rest.push(line)
    const [err, [code]] = await closed
    return { code, rest, err }
  }
  return { child, nextLine, ended }
}

/** A script with a child and, on Linux, one in a process group of its own. Any that is not killed says so. */
const SURVIVOR = "sh -c 'sleep 60; echo survived'"
const FAMILY = `trap '' TERM; ${SURVIVOR} & ${isLinux ? 'timeout 90' : ''} sh -c 'echo up; sleep 60; echo survived'; wait`

describe.concurrent('expiry and counters', () => {
  test('a ttl is seconds in arguments, milliseconds in JSON, and survives export and import', async () => {
    await db.put('t/stays', 'a')
    await run(['put', 't/goes', 'b', '--ttl', '3600.5'])
    const [listed, saved, csv] = await Promise.all([
      run(['range', '--prefix', 't/', '--json']),
      run(['export', '--prefix', 't/']),
      run(['export', '--prefix', 't/', '--format', 'csv']),
    ])
    expect(listed.out).toMatch(
      /^\{"key":"t\/goes".*"ttl":3\d{6},"ttlUnit":"ms"\}\n\{"key":"t\/stays".*"version":\d+\}\n$/,
    )
    expect(csv).toMatchObject({ code: 0, out: 'key,value\nt/goes,b\nt/stays,a\n' })
    expect(csv.err).toMatch(/^Warning: .*1 expiring row.*"t\/goes".*never expire/)
    await db.deleteRange({ prefix: 't/' })
    expect(await run(['import', '-'], saved.out)).toMatchObject({ code: 0, err: '' })
    expect(await db.getEntry('t/goes')).toMatchObject({ value: 'b', ttl: expect.any(Number) })
    expect(await db.getEntry('t/stays')).not.toHaveProperty('ttl')
  })

  test('incr counts down as well as up', async () => {
    expect(await run(['incr', 'n', '-5', '--ttl', '3600'])).toMatchObject({ code: 0, out: '-5\n' })
    expect(JSON.parse((await run(['incr', 'n', '--json'])).out)).toEqual({ value: -4, version: expect.any(Number) })
    expect(await db.getEntry('n')).toHaveProperty('ttl')
  })
})

test('batch prints versions, or the line of the condition that failed', async () => {
  const file = join(cluster.folder, 'batch.jsonl')
  const put = { type: 'put', key: 'b/\x1b', value: '1', ttl: 3_600_000 }
  writeFileSync(file, jsonLines({ type: 'del', key: 'b/old' }, put))
  const first = await run(['batch', file])
  const { version, ttl } = (await db.getEntry(put.key))!
  expect([first.out, ttl]).toEqual([`b/\\x1b\t${version}\n`, expect.any(Number)])
  const steps = jsonLines({ type: 'check', key: put.key, ifVersion: version }, { ...put, value: '2' })
  expect(JSON.parse((await run(['batch', '--json'], steps)).out)).toEqual({ versions: [null, expect.any(Number)] })
  expect(await run(['batch'], `\n${steps}`)).toMatchObject(failure(1, /line 2: .*does not have version/))
})

describe.concurrent('watch', () => {
  test('prints each change at once, and a cursor at Ctrl-C from which another goes on', async () => {
    await db.put('w/a', '\x1b[2J')
    const watch = start(['watch', '--prefix', 'w/', '--initial'])
    expect(await watch.nextLine()).toBe('put\tw/a\t\\x1b[2J')
    await db.del('w/a')
    expect(await watch.nextLine()).toBe('del\tw/a')
    await db.put('w/b', '', { ttl: 1 })
    expect([await watch.nextLine(), await watch.nextLine()]).toEqual(['put\tw/b\t', 'expired\tw/b'])
    watch.child.kill('SIGINT')
    const { code, err } = await watch.ended()
    expect(code).toBe(0)
    const { version } = await db.put('w/c', 'later')
    const resumed = await run(['watch', '--cursor', /--cursor (\S+)\n$/.exec(err)![1]!, '--json', '--limit', '1'])
    expect(JSON.parse(resumed.out)).toEqual({
      type: 'put',
      key: 'w/c',
      value: 'later',
      version,
      cursor: expect.any(String),
    })
  })

  test.runIf(isLinux)('ends when its reader leaves, though nothing changes', async () => {
    const shell = '{ "$@"; echo "exit $?" >&2; } | head -1'
    const { out, err } = await rangewave(['watch', '--key', 'quiet', '--json'], { env, shell })
    expect([JSON.parse(out).type, err]).toEqual(['ready', 'exit 0\n'])
  })
})

describe.concurrent('lock', () => {
  test('gives the command stdin and a token, kills what it leaves, releases, and passes on its exit code', async () => {
    const script = `${SURVIVOR} & echo $RANGEWAVE_LOCK_TOKEN $1 $(cat); exit 7`
    const result = await run(['lock', 'l/plain', '--ttl', '3600', '--', 'sh', '-c', script, 'sh', '--ttl'], 'input')
    expect(result).toMatchObject({ code: 7, out: expect.stringMatching(/^\d+ --ttl input\n$/), err: '' })
    const next = await db.lock('l/plain')
    expect(next.token).toBeGreaterThan(parseInt(result.out))
  })

  test('keeps others out, and forwards a signal', async () => {
    const script = 'trap "echo caught; exit 5" TERM; echo up; sleep 60 & wait'
    const holder = start(['lock', 'l/busy', '--', 'sh', '-c', script])
    await holder.nextLine()
    const late = await run(['lock', 'l/busy', '--wait', '1.5', '--', 'echo', 'ran'])
    expect(late).toMatchObject(failure(1, /the command was not run/))
    holder.child.kill('SIGTERM')
    expect(await holder.ended()).toMatchObject({ code: 5, rest: ['caught'] })
  })

  test('takes the command and its children with it at kill -9', async () => {
    const holder = start(['lock', 'l/killed', '--ttl', '3600', '--', 'sh', '-c', FAMILY])
    await holder.nextLine()
    holder.child.kill('SIGKILL')
    expect((await holder.ended()).rest).toEqual([])
  })

  test('names a program that does not exist', async () => {
    expect(await run(['lock', 'l/none', '--', 'echo hi'])).toMatchObject(failure(127, /no such program.*sh -c/))
  })
})

test.each([
  { frozen: 'holder', cause: /stood still/ },
  { frozen: 'peer', cause: /the lock was lost/ },
])('lock kills the command and its children while the $frozen is frozen', async ({ frozen, cause }) => {
  // The pipe ends once every process of the command has, and the holder does not have it open.
  const pipe = join(cluster.folder, frozen)
  execFileSync('mkfifo', [pipe])
  const holder = start(['lock', `l/${frozen}`, '--ttl', '3', '--', 'sh', '-c', `exec >"$0"; ${FAMILY}`, pipe])
  const lines = createInterface({ input: createReadStream(pipe) })[Symbol.asyncIterator]()
  expect((await lines.next()).value).toBe('up')
  const pid = frozen === 'peer' ? peer.pid! : holder.child.pid!
  process.kill(pid, 'SIGSTOP')
  const next = await lines.next().finally(() => process.kill(pid, 'SIGCONT'))
  expect(next.done).toBe(true)
  expect(await holder.ended()).toMatchObject({ code: 3, err: expect.stringMatching(cause) })
})

test.concurrent.each([
  [['put', 'k', 'v', '--ttl', '30s'], /number of seconds/],
  [['incr', 'k', '1.5'], /whole number/],
  [['lock', 'k', 'ls', '-l'], /unknown option '-l'.*-- COMMAND/],
  [['watch', '--key', 'k', '--prefix', 'p'], /not both/],
  [['restore', 'no-such.backup', '--peer', 'not an address'], /cannot read no-such.backup/],
])('bad usage is exit code 2: %j', async (args, cause) => {
  expect(await run(args)).toMatchObject(failure(2, cause))
})
