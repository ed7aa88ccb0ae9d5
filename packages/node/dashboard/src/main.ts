import type { ClusterStatus } from '@rangewave/client'
import { causeOf, request, setToken, SignInNeeded } from './api.js'
import { RAMP } from './colour.js'
import { byId } from './dom.js'
import { drawHeatMap } from './heat-map.js'
import { keyAxis } from './key-axis.js'
import { drawPanels, showHealth } from './panels.js'
import { startQueryBox } from './query-box.js'
import { type Sample, sampleOf, WINDOW_MS } from './samples.js'
import { startSearchBox } from './search-box.js'
import { drawStrip } from './strip.js'

/** Each look asks every peer, so the pause grows with the cluster. */
const PAUSE_MIN_MS = 700
const PAUSE_PER_PEER_MS = 30

let samples: Sample[] = []
const searchBox = startSearchBox()

function draw(status: ClusterStatus): void {
  const sample = sampleOf(status, performance.now())
  samples = [...samples.filter(({ atMs }) => atMs > sample.atMs - WINDOW_MS), sample]
  const axis = keyAxis(samples)
  drawPanels(status, sample)
  drawStrip(sample, axis)
  drawHeatMap(samples, sample, axis)
}

function signIn(): Promise<void> {
  const form = byId('sign-in')
  const field = byId<HTMLInputElement>('token')
  byId('cluster').hidden = true
  form.hidden = false
  field.focus()
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault()
      setToken(field.value)
      field.value = ''
      form.hidden = true
      resolve()
    }
  })
}

/** Resolves when it is time to look again. */
async function look(): Promise<void> {
  let pauseMs = PAUSE_MIN_MS
  try {
    const status = (await (await request('v1/status')).json()) as ClusterStatus
    Object.assign(byId('cluster'), { hidden: false, className: '' })
    draw(status)
    void searchBox.refresh()
    pauseMs = Math.max(pauseMs, PAUSE_PER_PEER_MS * status.peers.length)
  } catch (error) {
    if (error instanceof SignInNeeded) {
      showHealth('warn', error.message)
      return signIn()
    }
    showHealth('bad', `No status: ${causeOf(error)}`)
    byId('cluster').className = 'outdated'
  }
  await new Promise((resolve) => setTimeout(resolve, pauseMs))
}

async function watch(): Promise<never> {
  for (;;) await look()
}

byId('ramp').style.background = RAMP
startQueryBox()
void watch()
