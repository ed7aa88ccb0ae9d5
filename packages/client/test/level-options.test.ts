import { afterEach, expect, test, vi } from 'vitest'
import { RangewaveLevel } from '../src/level/rangewave-level.js'

const client = vi.hoisted(() => ({ deleteRange: vi.fn(() => Promise.resolve()) }))
vi.mock('../src/level/shared-clients.js', () => ({
  leaseClient: () => Promise.resolve({ client, release: () => Promise.resolve() }),
}))

const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined)
afterEach(() => void vi.clearAllMocks())

const peers = ['127.0.0.1:27000']

test('clear refuses a prefix, and deletes nothing', async () => {
  const db = new RangewaveLevel({ peers })
  for (const each of [db, db.sublevel('a')]) {
    await expect(each.clear({ prefix: 'x' } as never)).rejects.toThrow('clear has no option "prefix"')
  }
  expect(client.deleteRange).not.toHaveBeenCalled()
  await db.sublevel('a').clear()
  await db.clear({ gte: 'x', lt: 'y' })
  expect(client.deleteRange).toHaveBeenCalledTimes(2)
  await db.close()
})

test('a namespace in place of a prefix warns once', async () => {
  const open = (options: object) => new RangewaveLevel({ peers, ...options }).close()
  await open({ namespace: 'a/', prefix: 'a/' })
  expect(warn).not.toHaveBeenCalled()
  await open({ namespace: 'a/' })
  await open({ namespace: 'b/' })
  expect(warn.mock.calls.map(([message]) => message)).toEqual([
    'RangewaveLevel ignores "namespace", and is the whole store; write prefix',
  ])
})
