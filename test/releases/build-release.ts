import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, statSync } from 'node:fs'
import { tmpdir, userInfo } from 'node:os'
import { join } from 'node:path'
import { Build, CURRENT } from './build.js'
import type { Release } from './releases.js'

const { uid, username } = userInfo()

/** Outside the checkout, where a release could pick up the present code's packages, and `npm ci` would wipe it. */
const CACHE = join(tmpdir(), `rangewave-releases-${username}`)

/** Builds a release from git history with the packages of its own lock file, unless that has been done before. */
export function buildRelease(release: Release): Build {
  mkdirSync(CACHE, { recursive: true, mode: 0o700 })
  if (uid >= 0 && statSync(CACHE).uid !== uid) throw new Error(`${CACHE} belongs to another user: set TMPDIR`)
  const root = join(CACHE, release.commit)
  if (!existsSync(root)) buildInto(root, release)
  return new Build(`release ${release.version}`, root)
}

/** The folder gets its name last, so a build that was broken off is never used. */
function buildInto(root: string, release: Release): void {
  requireCommit(release)
  console.error(`Building release ${release.version} in ${root}`)
  const draft = mkdtempSync(`${root}-draft-`)
  try {
    run(CURRENT.root, 'git', 'archive', '--output', join(draft, 'source.tar'), release.commit)
    run(draft, 'tar', '-xf', 'source.tar')
    // The release's `prepare` script builds it.
    run(draft, 'npm', 'ci', '--include=dev', '--ignore-scripts=false', '--prefer-offline', '--no-audit', '--no-fund')
    // Another run may have finished the same build meanwhile.
    if (!existsSync(root)) renameSync(draft, root)
  } finally {
    rmSync(draft, { recursive: true, force: true })
  }
}

function requireCommit({ version, commit }: Release): void {
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: CURRENT.root }).status === 0) return
  const isShallow = run(CURRENT.root, 'git', 'rev-parse', '--is-shallow-repository').trim() === 'true'
  const advice = isShallow ? 'this clone is shallow: run "git fetch --unshallow"' : 'this clone lacks it: fetch it'
  throw new Error(`the upgrade test builds release ${version} from commit ${commit}, and ${advice}`)
}

function run(cwd: string, program: string, ...args: string[]): string {
  const { status, error, stdout, stderr } = spawnSync(program, args, { cwd, encoding: 'utf8' })
  if (status === 0) return stdout
  throw new Error(`"${program} ${args.join(' ')}" failed in ${cwd}: ${error?.message ?? stdout + stderr}`)
}
