import { once } from 'node:events'
import { LocalCluster } from '@rangewave/cli'
import { connectAdmin } from '@rangewave/client'
import { expect, onTestFinished, test } from 'vitest'
import { spawnCommand } from './command.js'

test('with --idle-after-leave, a peer that has left idles until it is stopped, also on its next start', async () => {
  const cluster = new LocalCluster()
  onTestFinished(() => cluster.close())
  await cluster.add()
  const leaver = await cluster.add({ args: ['--idle-after-leave'] })
  const admin = await connectAdmin({ peers: [leaver.address] })
  await admin.leave().finally(() => admin.close())
  await expect.poll(() => leaver.log, { timeout: 60_000 }).toMatch(/idles/)
  expect(leaver.pid).toBeDefined()
  expect(await leaver.stop()).toEqual({ code: 0, signal: null })

  const again = spawnCommand(['start', '--data', leaver.folder, '--listen', '127.0.0.1:0', '--idle-after-leave'])
  const [firstWords] = await once(again.stderr, 'data')
  again.kill()
  expect([String(firstWords), await once(again, 'close')]).toEqual([expect.stringMatching(/idles/), [0, null]])
})
