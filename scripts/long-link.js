// Delay, jitter and loss for a host of network.js. It needs Debian's vde-switch, vde-wirefilter and nftables.
import { execFileSync, spawn } from 'node:child_process'
import { existsSync, mkdtempSync, rmSync } from 'node:fs'
import { constants, setPriority, tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const START_TIMEOUT_MS = 10_000

/**
 * Delays what a host sends and what it receives, and drops a share of the packets that reach it. All is done within the
 * host's namespace: its address moves to a tap device, whose frames pass through wirefilter on their way to `eth0`.
 * The two helper processes end with this one.
 */
export async function lengthenLink({ address, wrapper }, { delayMs, jitterMs, lossPercent }) {
  const [program, ...within] = wrapper
  const run = (command, input) => execFileSync(program, [...within, ...command.split(' ')], { input, encoding: 'utf8' })
  const folder = mkdtempSync(join(tmpdir(), 'rangewave-link-'))
  const hub = join(folder, 'hub')
  const helpers = []
  process.once('exit', () => {
    for (const helper of helpers) helper.kill('SIGKILL')
    rmSync(folder, { recursive: true, force: true })
  })

  /** A helper has started once the tap device that it opens has a carrier. It ends when its stdin does. */
  async function start(command, tap, isReady = () => true) {
    const helper = spawn(program, [...within, ...command], { stdio: ['pipe', 'ignore', 'ignore'] })
    helpers.push(helper)
    // Otherwise busy peers would lengthen the delay.
    setPriority(helper.pid, constants.priority.PRIORITY_HIGH)
    helper.unref()
    helper.stdin.unref()
    const deadlineMs = Date.now() + START_TIMEOUT_MS
    while (!run(`ip link show ${tap}`).includes('LOWER_UP') || !isReady()) {
      if (helper.exitCode !== null || Date.now() > deadlineMs) throw new Error(`${command[0]} did not start`)
      await sleep(50)
    }
  }

  run('ip -4 address flush dev eth0')
  for (const tap of ['near', 'far']) run(`ip tuntap add ${tap} mode tap`)
  run('ip link add name wire up type bridge')
  for (const device of ['eth0', 'far']) run(`ip link set ${device} master wire up`)
  run('ip link set near up')
  run(`ip address add ${address}/24 dev near`)
  // The bridge must not answer for the address, or frames would pass the delay by.
  for (const device of ['wire', 'eth0', 'far']) run(`ip link set ${device} arp off`)
  await start(['vde_switch', '--hub', '--tap', 'far', '--sock', hub], 'far', () => existsSync(join(hub, 'ctl')))
  await start(['wirefilter', '-v', `${hub}:tap://near`, '-d', `${delayMs}+${jitterMs}`], 'near')

  const drop = `iifname near numgen random mod 10000 < ${Math.round(100 * lossPercent)} counter drop`
  run(
    'nft -f -',
    `table ip loss { chain input { type filter hook input priority 0; iifname near counter; ${drop}; }; }`,
  )
  return {
    /** How many packets have come to the host, and how many of them were dropped. */
    packets() {
      const [came, dropped] = [...run('nft list table ip loss').matchAll(/packets (\d+)/g)].map(([, count]) =>
        Number(count),
      )
      return { came, dropped }
    },
  }
}
