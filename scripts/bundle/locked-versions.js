import { readFileSync } from 'node:fs'
import { join, relative, sep } from 'node:path'

const PACKAGE_FOLDER = /.*node_modules\/(@[^/]+\/)?[^/]+/

/**
 * Throws unless each of the module files comes from the version that the lock file names for its folder. So a commit
 * bundles the same code wherever it is built, even if npm was told to ignore the lock file.
 */
export function requireLockedVersions(files, lock, root) {
  const paths = files.map((file) => relative(root, file).replaceAll(sep, '/'))
  for (const folder of new Set(paths.flatMap((path) => PACKAGE_FOLDER.exec(path)?.[0] ?? []))) {
    const { version } = JSON.parse(readFileSync(join(root, folder, 'package.json'), 'utf8'))
    const locked = lock.packages[folder]?.version
    if (version !== locked) {
      throw new Error(`${folder} is ${version}, but package-lock.json has ${locked ?? 'no such folder'}: run npm ci`)
    }
  }
}
