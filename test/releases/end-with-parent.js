// Preloaded into each peer, so that none outlives a test run that is killed.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'))
