import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { cpSync } from 'node:fs'
import { basename, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parse } from 'yaml'

const REPOSITORY = fileURLToPath(new URL('../..', import.meta.url))

/** The words that run Compose, if it is installed. */
export function findCompose() {
  return [['docker-compose'], ['docker', 'compose']].find(
    ([program, ...args]) => spawnSync(program, [...args, 'version']).status === 0,
  )
}

/** A copy of `docker/` under `root`, so that the test has an .env of its own. */
export class Project {
  constructor(compose, root, secret) {
    const env = { ...process.env, RANGEWAVE_SECRET: secret, SEED_JOIN: '', PEER_COUNT: undefined }
    Object.assign(this, { compose, root, env, folder: join(root, 'docker') })
    cpSync(join(REPOSITORY, 'docker'), this.folder, { recursive: true, filter: (path) => basename(path) !== '.env' })
  }

  /** Compose itself validates the file, and fills in its variables. */
  services() {
    const [program, ...args] = [...this.compose, '--profile', 'load', 'config']
    const config = spawnSync(program, args, { cwd: this.folder, env: this.env })
    assert.equal(config.status, 0, String(config.stderr))
    return parse(String(config.stdout)).services
  }

  /** A service's `build`, with its context back in the repository. */
  buildOf({ build }) {
    return { ...build, context: join(REPOSITORY, relative(this.root, build.context)) }
  }
}
