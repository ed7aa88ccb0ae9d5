// The suite depends on sqlite3 and never imports it. An override in package.json avoids that native build.
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite'
import Keyv from 'keyv'
import * as vitest from 'vitest'
import { RangewaveKeyv } from '../../src/keyv.js'
import { startCutCluster } from '../level/cut-cluster.js'

let cluster: Awaited<ReturnType<typeof startCutCluster>>
const stores: RangewaveKeyv[] = []

// The suite's keys are digits, foo, foo1 and foo2, so its iterators and many-key calls cross a boundary.
vitest.beforeAll(async () => {
  cluster = await startCutCluster(['keyv/keyv/keyv:2', 'keyv/keyv/keyv:foo1'])
})
vitest.afterAll(async () => {
  await Promise.all(stores.map((store) => store.disconnect()))
  await cluster?.close()
})

function newStore(): RangewaveKeyv {
  const store = new RangewaveKeyv({ peers: cluster.addresses })
  stores.push(store)
  return store
}

vitest.describe('calls, values and namespaces', () => keyvTestSuite(vitest, Keyv, newStore))
vitest.describe('iterators', () => keyvIteratorTests(vitest, Keyv, newStore))
