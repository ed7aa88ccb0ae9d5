import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { buildRelease } from '../releases/build-release.js'
import { CURRENT } from '../releases/build.js'
import { RELEASES } from '../releases/releases.js'
import { expectCheckPasses, expectSameRows } from './expectations.js'
import { clusterForTest, startReleasedCluster } from './released-cluster.js'
import { readRows, type Rows } from './rows.js'

const SIGNATURE = 'rangewave backup\n'

/** Restored rows get new versions. */
function withoutVersions(rows: Rows): Rows {
  return new Map([...rows].map(([key, row]) => [key, { ...row, version: 0 }]))
}

test.for(RELEASES)('a backup made by $version restores', async (release) => {
  const released = buildRelease(release)
  const { cluster: source, db } = await startReleasedCluster(released, 2)
  const rows = await readRows(db)
  const file = join(source.folder, 'released.backup')
  await source.ask(released, ['backup', file])
  await source.kill()
  expect(readFileSync(file).readUInt32BE(SIGNATURE.length)).toBe(release.backupFormat)

  const target = await clusterForTest(CURRENT)
  await target.add(CURRENT)
  expect(await target.ask(CURRENT, ['restore', file])).toMatchObject({ keys: rows.size })
  expectSameRows(withoutVersions(await readRows(await target.connect(CURRENT))), withoutVersions(rows))
  await expectCheckPasses(target)
})
