// A locked command runs in a session that its guard leads, so the guard's pid names all that the command starts.
import { spawnSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'

export interface CommandSession {
  guardPid: number
  /** Known once the command runs. The command may have made a process group of its own, as `timeout` does. */
  commandPid?: number | undefined
}

/** A process may start another between a listing and the kill, so the listing is repeated while it finds any. */
const SWEEPS_MAX = 10

/** Sends a signal once to each process of the session, the guard included. */
export function signalSession(session: CommandSession, signal: NodeJS.Signals): void {
  // On Windows the console gives Ctrl-C to every process, and any other signal would be a kill.
  if (process.platform === 'win32') return
  const groups = [session.guardPid, session.commandPid, ...listMembers(session).map(({ group }) => group)]
  for (const group of new Set(groups)) signalGroup(group, signal)
}

/** Kills each process of the session. Called by the guard, it does not return. */
export function killSession(session: CommandSession): void {
  const { guardPid, commandPid } = session
  if (process.platform === 'win32') {
    spawnSync('taskkill', ['/pid', String(guardPid), '/t', '/f'], { stdio: 'ignore' })
    return
  }
  const isGuard = process.pid === guardPid
  if (!isGuard) signalGroup(guardPid, 'SIGKILL')
  signalGroup(commandPid, 'SIGKILL')
  const killed = new Set([guardPid])
  for (let sweep = 0; sweep < SWEEPS_MAX; sweep++) {
    const members = listMembers(session).filter(({ pid }) => !killed.has(pid))
    if (members.length === 0) break
    for (const { pid } of members) {
      send(pid, 'SIGKILL')
      killed.add(pid)
    }
  }
  if (isGuard) signalGroup(guardPid, 'SIGKILL')
}

function signalGroup(group: number | undefined, signal: NodeJS.Signals): void {
  if (group !== undefined) send(-group, signal)
}

function send(target: number, signal: NodeJS.Signals): void {
  try {
    process.kill(target, signal)
  } catch {
    // It has ended, or belongs to another user.
  }
}

/** The processes of the session, by rising pid and so mostly parents first. Only Linux lists them. */
function listMembers({ guardPid }: CommandSession): { pid: number; group: number }[] {
  if (process.platform !== 'linux') return []
  const pids = (unlessGone(() => readdirSync('/proc')) ?? []).filter((name) => /^\d+$/.test(name))
  return pids
    .map(Number)
    .sort((a, b) => a - b)
    .flatMap((pid) => {
      const stat = unlessGone(() => readFileSync(`/proc/${pid}/stat`, 'latin1')) ?? ''
      // After the name, which may hold any character, come the state, the parent, the group and the session.
      const [, , group, session] = stat.slice(stat.lastIndexOf(')') + 2).split(' ')
      return Number(session) === guardPid ? [{ pid, group: Number(group) }] : []
    })
}

function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}
