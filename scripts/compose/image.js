// Carries out the Dockerfile without an engine: a folder stands in for the root, and this machine for the base image.
import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

/** The folders that the Docker files name. */
const ROOTED = /(?<![\w./])\/(build|opt\/rangewave|data)\b/g

const BASE_PATH = `${dirname(process.execPath)}:/usr/sbin:/usr/bin:/sbin:/bin`

/** Gives the image's settings, with `root` before each of their paths. */
export function buildImage({ context, dockerfile }, root) {
  const rooted = (text) => text.replace(ROOTED, `${root}$&`)
  const text = readFileSync(join(context, dockerfile), 'utf8').replaceAll('\\\n', '')
  let image
  const steps = {
    FROM: () => (image = { env: {}, rooted }),
    WORKDIR: (folder) => mkdirSync((image.workdir = folder), { recursive: true }),
    COPY(words) {
      if (words === '. .') return copyContext(context, image.workdir)
      const [, from, to] = words.split(' ')
      cpSync(from, to, { recursive: true, verbatimSymlinks: true })
    },
    RUN: (command) => execFileSync('sh', ['-c', command], { cwd: image.workdir ?? root, stdio: 'pipe' }),
    ENV(pairs) {
      for (const [, name, value] of pairs.matchAll(/(\w+)=(\S+)/g)) image.env[name] = value.replace('$PATH', BASE_PATH)
    },
    USER: (user) => (image.user = user.split(':')),
    VOLUME: (folder) => (image.volume = folder),
    EXPOSE() {},
    HEALTHCHECK: (words) => (image.healthCheck = JSON.parse(words.split(' CMD ')[1])),
    ENTRYPOINT: (list) => (image.entrypoint = JSON.parse(list)),
    CMD: (list) => (image.command = JSON.parse(list)),
  }
  for (const [, instruction, rest] of rooted(text).matchAll(/^([A-Z]+) (.*)$/gm)) steps[instruction](rest)
  return image
}

/** The last rule of .dockerignore that matches a file, or a folder above it, decides. */
function copyContext(context, to) {
  const lines = readFileSync(join(context, '.dockerignore'), 'utf8').match(/^[^#\n].*/gm)
  const wildcards = { '**/': '(.*/)?', '*': '[^/]*', '.': '\\.' }
  const rules = lines.map((line) => ({
    keeps: line.startsWith('!'),
    pattern: new RegExp(`^${line.replace(/^!/, '').replace(/\*\*\/|[*.]/g, (sign) => wildcards[sign])}(/|$)`),
  }))
  const listing = ['ls-files', '--cached', '--others', '--exclude-standard']
  for (const file of execFileSync('git', listing, { cwd: context, encoding: 'utf8' }).trim().split('\n')) {
    if (rules.findLast(({ pattern }) => pattern.test(file))?.keeps ?? true) cpSync(join(context, file), join(to, file))
  }
}
