import { join, relative } from 'node:path';
import { repositoryTop } from '../project/places.js';
import { requireProject } from '../project/project.js';
import type { CheckResult } from '../tasks/check.js';

/** The result of `check` for code scanning, with paths from the top of the repository. */
export function toSarif({ problems, warnings, ok }: CheckResult): unknown {
  const { dir, sources } = requireProject(process.cwd());
  const top = repositoryTop(dir) ?? dir;
  const uriOf = (file: string | undefined): string => {
    const path = relative(top, file === undefined ? (sources[0]?.file ?? dir) : join(dir, file));
    return path.split(/[\\/]/).map(encodeURIComponent).join('/');
  };
  const rules = [...new Set(problems.map(({ error }) => error.code))].map((id) => ({ id }));
  const results = problems.map(({ error, file, line = 1 }) => ({
    ruleId: error.code,
    level: ok ? 'warning' : 'error',
    message: {
      // Brackets would make a link of a registry's text.
      text: [error.subject && `${error.subject}:`, error.message, ...error.details, error.hint]
        .filter(Boolean)
        .join(' ')
        .replace(/[[\]]/g, '\\$&'),
    },
    locations: [{ physicalLocation: { artifactLocation: { uri: uriOf(file) }, region: { startLine: line } } }],
  }));
  const toolExecutionNotifications = warnings.map((text) => ({ level: 'warning', message: { text } }));
  return {
    $schema: 'https://json.schemastore.org/sarif-2.1.0.json',
    version: '2.1.0',
    runs: [
      {
        tool: { driver: { name: 'tufguard', rules } },
        results,
        invocations: [{ executionSuccessful: true, toolExecutionNotifications }],
      },
    ],
  };
}
