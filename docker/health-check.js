// Exits with 0 if the peer in this container is ready.
import { get } from 'node:http'

const address = process.env.RANGEWAVE_HTTP.replace(/^(0\.0\.0\.0|\[::\]):/, '127.0.0.1:')
get(`http://${address}/readyz`, ({ statusCode }) => process.exit(statusCode === 200 ? 0 : 1)).on('error', (error) => {
  console.error(error.message)
  process.exit(1)
})
