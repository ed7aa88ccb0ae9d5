// Lets `npm test` and `npm start` work on a fresh clone.
import { execSync } from 'node:child_process'
import { existsSync } from 'node:fs'

if (!existsSync('node_modules/.package-lock.json')) execSync('npm ci --include=dev', { stdio: ['ignore', 2, 2] })
