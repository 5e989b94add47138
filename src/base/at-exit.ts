const tasks = new Set<() => void>();

function runAll(): void {
  for (const task of tasks) task();
}

/** Returns a function that runs the task now, or else it runs as the process ends. Either way it runs once. */
export function atExit(task: () => void): () => void {
  const once = (): void => void (tasks.delete(once) && task());
  // One listener for all, since Node warns of more than ten.
  process.off('exit', runAll).on('exit', runAll);
  tasks.add(once);
  return once;
}
