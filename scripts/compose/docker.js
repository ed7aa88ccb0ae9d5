// Stands in for the `docker` command: passes its arguments to the `Engine` of the test, and repeats the answer.
import { connect } from 'node:net'
import { json } from 'node:stream/consumers'

const socket = connect(process.env.ENGINE_SOCKET)
socket.end(JSON.stringify(process.argv.slice(2)))
const { code, out, err } = await json(socket)
process.stdout.write(out)
process.stderr.write(err)
process.exitCode = code
