// Outlives the process that started local peers, however that ends, and then removes them and their folder.
// Each line of its input lists the peers that are running now.
import { rmSync } from 'node:fs'
import { createInterface } from 'node:readline'

let pids: number[] = []
for await (const line of createInterface({ input: process.stdin })) pids = JSON.parse(line) as number[]

for (const pid of pids) {
  try {
    process.kill(pid, 'SIGKILL')
  } catch {
    // It ended together with its parent.
  }
}
for (const folder of process.argv.slice(2)) rmSync(folder, { recursive: true, force: true, maxRetries: 10 })
