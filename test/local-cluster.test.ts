import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { createConnection } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'

const PARENT = `
  import { LocalCluster } from '@rangewave/cli'
  const { folder, peers: [peer] } = await LocalCluster.start(1)
  peer.signal('SIGSTOP')
  console.log(JSON.stringify({ folder, port: peer.port }))
`

test('local peers and their folder go when their parent is killed, even stopped ones', async () => {
  const parent = spawn(process.execPath, ['--input-type=module', '--eval', PARENT], {
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  onTestFinished(() => void parent.kill('SIGKILL'))
  const { folder, port } = JSON.parse(String(await once(parent.stdout, 'data')))
  const socket = createConnection(port, '127.0.0.1').resume()
  await once(socket, 'connect')
  const peerGone = new Promise((resolve) => socket.on('error', () => undefined).on('close', resolve))
  expect(existsSync(folder)).toBe(true)
  parent.kill('SIGKILL')
  await peerGone
  await expect.poll(() => existsSync(folder), { timeout: 30_000 }).toBe(false)
})
