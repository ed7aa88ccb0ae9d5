import { cpSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { LocalCluster } from '@rangewave/cli'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../src/index.js'
import { ask, failure, rangewave } from './command.js'

const SETTLING = { timeout: 60_000, interval: 100 }

function newCluster(args: string[] = []) {
  const cluster = new LocalCluster({ args })
  onTestFinished(() => cluster.close())
  return cluster
}

test('a cluster is watched, paused, drained and recovered', async () => {
  const cluster = newCluster()
  const first = await cluster.add({ env: { RANGEWAVE_ZONE: 'attic', RANGEWAVE_POLICY: 'nix' } })
  const db = await connect({ peers: [first.address] })
  onTestFinished(() => db.close())
  await db.putMany(Array.from({ length: 300 }, (_, n) => ({ key: `\x1b${n}`, value: 'v' })))
  const [second, third] = await Promise.all([cluster.add(), cluster.add()])
  await expect.poll(async () => (await db.status()).cluster.tolerates, SETTLING).toBe(1)

  expect(await ask(second, ['balance', 'pause'])).toMatchObject({ code: 0, out: 'Balancing is paused.\n' })
  expect(await ask(third, ['check'])).toMatchObject({ code: 0, out: expect.stringMatching(/^ok: 300 keys .* 3 peers/) })
  const { out } = await ask(second, ['status'])
  expect(out).toMatch(/^3 of 3 peers up, 300 keys.*can take 1 peer failure.*█.*attic.*Balancing: nix, paused/s)
  expect(out).not.toContain('\x1b')
  expect(JSON.parse((await ask(first, ['balance', 'resume', '--json'])).out)).toEqual({ paused: false })

  expect(await ask(third, ['leave'])).toMatchObject({ code: 0, out: expect.stringContaining(third.id) })
  expect(await third.exited).toEqual({ code: 0, signal: null })
  expect((await ask(first, ['recover'])).out).toMatch(/^Nothing to recover/)

  await second.kill()
  await expect.poll(async () => (await db.status()).cluster.available, SETTLING).toBe(false)
  expect((await ask(first, ['status'])).out).toMatch(/1 peer is down.*rangewave recover/s)
  const checked = await ask(first, ['check', '--json'])
  expect([checked.code, JSON.parse(checked.out).ok]).toEqual([1, false])
  expect(await ask(first, ['recover'], { input: 'no\n' })).toMatchObject({
    code: 1,
    err: expect.stringMatching(/will be lost.*nothing was changed/s),
  })
  expect(await ask(first, ['recover', '--yes'])).toMatchObject({ code: 0, out: expect.stringMatching(/^Recovered/) })
  expect((await ask(first, ['range', '--keys-only'])).out.split('\n')).toHaveLength(301)
})

test('a lone peer cannot leave, stops cleanly on either signal, and keeps its identity and data', async () => {
  const peer = await newCluster().add()
  const { address, id } = peer
  await ask(peer, ['put', 'k', 'v'])
  expect(await ask(peer, ['leave'])).toMatchObject(failure(1, /last/))
  peer.signal('SIGINT')
  expect(await peer.exited).toEqual({ code: 0, signal: null })
  await peer.start()
  expect(peer.address).toBe(address)
  expect(JSON.parse((await ask(peer, ['status', '--json'])).out)).toMatchObject({
    peers: [{ id, address: `/ip4/127.0.0.1/tcp/${peer.port}`, state: 'up', served: 0 }],
    ranges: [{ lo: '', hi: null, primary: id, replicas: [id], keys: 1 }],
    balance: { nix: 0, mig: 0, keysMoved: 0, bytesMoved: 0 },
  })
  expect(await peer.stop()).toEqual({ code: 0, signal: null })
})

test('a copy of a data folder is refused while its peer runs, and the original is unharmed', async () => {
  const cluster = newCluster()
  const original = await cluster.add()
  await ask(original, ['put', 'k', 'v'])

  original.signal('SIGSTOP')
  cpSync(original.folder, join(cluster.folder, 'copy'), { recursive: true })
  original.signal('SIGCONT')
  const copy = await rangewave(['start', '--data', join(cluster.folder, 'copy'), '--listen', '127.0.0.1:0'])
  expect([copy.code, copy.err]).toEqual([2, expect.stringContaining('has the identity of the peer that is running')])
  expect(await ask(original, ['get', 'k'])).toMatchObject({ code: 0, out: 'v' })
})

test('a peer whose disk fails acknowledges nothing, and ends with the cause', async () => {
  const peer = await newCluster().add({ wrapper: ['sh', '-c', 'ulimit -f 256 && exec "$@"', 'sh'] })
  const result = await ask(peer, ['put', 'big', '--timeout', '1'], { input: Buffer.alloc(2 ** 20) })
  expect(result).toMatchObject(failure(3, /may or may not have happened/))
  expect(await peer.exited).toEqual({ code: 3, signal: null })
  expect(peer.log).toMatch(/\nrangewave: the peer failed: .*too large.*\n$/)
})

test('secret makes private files, whose holders get what their role allows', async () => {
  const cluster = newCluster()
  const [secretFile, tokenFile] = [join(cluster.folder, 'secret'), join(cluster.folder, 'token')]
  await rangewave(['secret', '--out', secretFile])
  const secret = readFileSync(secretFile, 'utf8').trim()
  expect(await rangewave(['secret', '--out', secretFile])).toMatchObject(
    failure(2, /already exists; name another file/),
  )
  await rangewave(['secret', '--token', 'read-only', '--secret-file', secretFile, '--out', tokenFile])
  for (const file of [secretFile, tokenFile]) expect(statSync(file).mode & 0o777).toBe(0o600)
  const writer = await rangewave(['secret', '--token', 'read-write'], { env: { RANGEWAVE_SECRET: secret } })

  const peer = await cluster.add({ args: ['--secret-file', secretFile, '--log-level', 'debug'] })
  expect((await ask(peer, ['put', 'k', 'v'], { env: { RANGEWAVE_SECRET: writer.out } })).code).toBe(0)
  expect((await ask(peer, ['get', 'k', '--secret-file', tokenFile])).out).toBe('v')
  expect(await ask(peer, ['del', 'k', '--secret-file', tokenFile])).toMatchObject(failure(3, /token/))
  expect(await ask(peer, ['get', 'k'])).toMatchObject(failure(3, /secret/))
  expect(peer.log).not.toContain(secret)
})
