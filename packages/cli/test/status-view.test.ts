import type { ClusterStatus } from '@rangewave/client'
import { expect, test } from 'vitest'
import { statusLines } from '../src/terminal/status-view.js'

const peer = { address: '/ip4/127.0.0.1/tcp/1', state: 'up', load: 0, served: 0, zone: '', copies: 2 }
const range = { primary: 'peer-a', replicas: ['peer-a', 'peer-b'], learners: [], state: 'ok', moving: false }

test('status scales its bars to the biggest and busiest range, and names what is wrong', () => {
  const status = {
    cluster: { id: 'c', replicas: 3, policy: 'auto', available: true, tolerates: 0 },
    peers: [
      { ...peer, id: 'peer-a' },
      { ...peer, id: 'peer-c', state: 'down' },
    ],
    ranges: [
      { ...range, id: '1', lo: '', hi: '1b6d', keys: 1000, bytes: 4096, load: 25 },
      { ...range, id: '2', lo: '1b6d', hi: null, keys: 5, bytes: 2048, load: 100, state: 'under-replicated' },
    ],
    balance: { nix: 0, mig: 0, keysMoved: 0, bytesMoved: 0, paused: false, notes: [] },
    warnings: [],
  } as unknown as ClusterStatus
  expect(statusLines(status).slice(0, 8)).toEqual([
    '1 of 2 peers up, 1,005 keys (6.0 KiB) in 2 ranges, replicas 3.',
    '1 peer is down: peer-c.',
    '1 range is under-replicated.',
    'The cluster can take no peer failure.',
    '',
    'RANGE FROM  PRIMARY  COPIES   KEYS  SIZE                 LOAD        KEYS/S',
    '(start)     peer-a        2  1,000  ██████████  4.0 KiB  ██▌·······      25',
    '"\\x1bm"     peer-a        2      5  █████·····  2.0 KiB  ██████████     100  under-replicated',
  ])
})

test('status sums many ranges up by peer, lists the troubled and the busiest, and shows the progress of copies', () => {
  const ranges = Array.from({ length: 1000 }, (_, index) => ({
    ...range,
    lo: Buffer.from(`k${index}`).toString('hex'),
    keys: 1,
    bytes: 1024,
    load: index,
    state: index === 3 ? 'under-replicated' : 'ok',
  }))
  const lines = statusLines({
    cluster: { id: 'c', replicas: 3, policy: 'auto', available: true, tolerates: 0 },
    peers: [{ ...peer, id: 'peer-a', copies: 1000 }],
    ranges,
    balance: { nix: 0, mig: 0, keysMoved: 0, bytesMoved: 0, paused: false, notes: [] },
    warnings: [],
    copying: { copies: 2, bytesLeft: 3 << 20, bytesPerSecond: 1 << 20, secondsLeft: 3 },
  } as unknown as ClusterStatus)
  const listed = lines.flatMap((line) => /^"k(\d+)"/.exec(line)?.[1] ?? []).map(Number)
  expect(listed).toEqual([3, ...Array.from({ length: 15 }, (_, index) => 985 + index)])
  expect(lines).toContain('… and 984 other ranges, no busier. --json lists them all.')
  expect(lines).toContain('Making 2 copies: 3.0 MiB left, about 3 s at 1.0 MiB/s.')
  expect(lines.find((line) => line.startsWith('peer-a'))).toMatch(/ up +1,000 +1,000 +1,?000(\.0)? KiB/)
})

test('status shows who is relayed and by whom, and names those with one relay', () => {
  const lines = statusLines({
    cluster: { id: 'c', replicas: 3, policy: 'auto', available: true, tolerates: 0 },
    peers: [
      { ...peer, id: 'peer-a', relayed: true, relays: ['peer-c', 'peer-d'] },
      { ...peer, id: 'peer-b', relayed: true, relays: ['peer-c'] },
    ],
    ranges: [],
    balance: { nix: 0, mig: 0, keysMoved: 0, bytesMoved: 0, paused: false, notes: [] },
    warnings: [],
  } as unknown as ClusterStatus)
  expect(lines).toContain('1 relayed peer has only one relay: peer-b.')
  expect(lines.find((line) => line.startsWith('peer-a'))).toMatch(/^peer-a +relayed by peer-c, peer-d +up /)
})
