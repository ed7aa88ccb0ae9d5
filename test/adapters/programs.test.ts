import { readFileSync } from 'node:fs'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { type OnePeer, startOnePeer } from './one-peer.js'

const PAGE = readFileSync(new URL('../../docs/adapters.md', import.meta.url), 'utf8')

let cluster: OnePeer

beforeAll(async () => {
  cluster = await startOnePeer()
})
afterAll(() => cluster?.close())

test('the examples in the manual run, and print what they say', async () => {
  const examples = [...PAGE.matchAll(/^```js\n(.*?)^```/gms)].map(([, code]) => code!)
  expect(examples).toHaveLength(2)
  const code = examples.join('').replaceAll("['127.0.0.1:7400']", 'peers')
  const said = [...code.matchAll(/\/\/ → (.*\n)/g)].map(([, line]) => line)
  expect(await cluster.runProgram(code)).toBe(said.join(''))
})

test('calls under way keep the process alive, and idle adapters and unfinished scans do not', async () => {
  const printed = await cluster.runProgram(`
    import { once } from 'node:events'
    import { Key } from 'interface-datastore'
    import { RangewaveDatastore } from 'rangewave/datastore'
    import { RangewaveKeyv } from 'rangewave/keyv'
    const [store, datastore] = [new RangewaveKeyv({ peers }), new RangewaveDatastore({ peers })]
    await store.setMany(['a', 'b'].map((key) => ({ key, value: key, ttl: 3_600_000 })))
    console.log(...(await store.iterator().next()).value)

    await once(process, 'beforeExit')
    await datastore.put(new Key('/c'), new Uint8Array(1))
    console.log((await datastore.queryKeys({}).next()).value.toString())
    store.delete('a').then(console.log)`)
  expect(printed).toBe('a a\n/c\ntrue\n')
})
