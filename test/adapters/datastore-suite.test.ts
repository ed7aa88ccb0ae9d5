// This suite has a file of its own, since its plugins change the Chai that Vitest's `expect` is built on.
import { interfaceDatastoreTests } from 'interface-datastore-tests'
import { afterAll, afterEach, beforeAll, beforeEach, describe, test } from 'vitest'
import { RangewaveDatastore } from '../../src/datastore.js'
import { startCutCluster } from '../level/cut-cluster.js'

let cluster: Awaited<ReturnType<typeof startCutCluster>>

// The suite's keys begin with /a, /q and /z, so its batches and queries cross both boundaries.
beforeAll(async () => {
  cluster = await startCutCluster(['datastore/a/key5', 'datastore/z/3'])
})
afterAll(() => cluster?.close())

// The suite is written for Mocha's globals. One test raises its own timeout, and Vitest's is long enough.
const it = (name: string, body: () => Promise<void>) => test(name, () => body.call({ timeout: () => undefined }))
Object.assign(globalThis, { describe, it, before: beforeAll, after: afterAll, beforeEach, afterEach })

interfaceDatastoreTests({
  setup: () => new RangewaveDatastore({ peers: cluster.addresses }),
  async teardown(datastore) {
    await datastore.close()
    await cluster.db.deleteRange({ prefix: 'datastore/' })
  },
})
