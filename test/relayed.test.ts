import { cpSync } from 'node:fs'
import { LocalCluster } from '@rangewave/cli'
import { connect, generateSecret } from '@rangewave/client'
import { expect, onTestFinished, test } from 'vitest'
import { ask, failure, rangewave } from './command.js'

test('relayed peers are full members behind a WebSocket relay, which status counts', async () => {
  const env = { RANGEWAVE_SECRET: generateSecret() }
  const cluster = new LocalCluster({ env })
  onTestFinished(() => cluster.close())
  const cloud = await cluster.add({ args: ['--listen', '/ip4/127.0.0.1/tcp/0/ws'] })
  const [office, laptop] = await Promise.all([1, 2].map(() => cluster.add({ args: ['--relayed'] })))
  expect(office!.address).toBe(`${cloud.address}/p2p-circuit/p2p/${office!.id}`)

  const db = await connect({ peers: office!.address, secret: env.RANGEWAVE_SECRET, timeout: 60_000 })
  onTestFinished(() => db.close())
  await db.put('key', 'value')
  const states = async () => new Set((await db.status()).ranges.map(({ state }) => state))
  await expect.poll(states, { timeout: 60_000 }).toEqual(new Set(['ok']))
  const status = await db.status()
  expect(status.cluster.tolerates).toBe(0)
  expect(status.peers.find(({ id }) => id === laptop!.id)).toMatchObject({ relayed: true, relays: [cloud.id] })

  laptop!.signal('SIGSTOP')
  cpSync(laptop!.folder, `${laptop!.folder}-copy`, { recursive: true })
  laptop!.signal('SIGCONT')
  const [copy, founder, read] = await Promise.all([
    rangewave(['start', '--relayed', '--data', `${laptop!.folder}-copy`, '--log-level', 'error'], { env }),
    rangewave(['start', '--relayed', '--data', `${laptop!.folder}-new`], { env }),
    ask(laptop!, ['get', 'key'], { env }),
  ])
  expect(copy).toMatchObject(failure(2, /has the identity of the peer that is running/))
  expect(founder).toMatchObject(failure(2, /cannot start a cluster/))
  expect(read.out).toContain('value')
})
