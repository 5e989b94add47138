import type { Dispatcher } from 'undici';
import type { Dict } from '../base/data.js';

/** A body that is read once. */
export interface Body extends AsyncIterable<Buffer> {
  /** Ends the transfer if it is still running. A reader gets the reason. */
  cancel(reason?: Error): void;
}

export interface Answer {
  readonly statusCode: number;
  readonly headers: Dict<string | string[] | undefined>;
  readonly body: Body;
}

const QUEUED_BYTES = 256 * 1024;
const CANCELLED = new Error('The transfer was cancelled.');

/** One request. An install makes a thousand small ones, for which undici's streams would double the processor time. */
export function exchange(dispatcher: Dispatcher, request: Dispatcher.DispatchOptions): Promise<Answer> {
  const queue: Buffer[] = [];
  let queued = 0;
  let ended = false;
  let failure: Error | undefined;
  let wake: (() => void) | undefined;
  let transfer: Dispatcher.DispatchController | undefined;

  const body: Body = {
    async *[Symbol.asyncIterator]() {
      for (;;) {
        if (failure) throw failure;
        const chunk = queue.shift();
        if (chunk) {
          queued -= chunk.length;
          yield chunk;
        } else if (ended) return;
        else {
          await new Promise<void>((resolve) => {
            wake = resolve;
            if (transfer?.paused) transfer.resume();
          });
        }
      }
    },
    cancel(reason = CANCELLED) {
      failure ??= reason;
      if (!ended) transfer?.abort(reason);
      wake?.();
    },
  };

  return new Promise((resolve, reject) => {
    dispatcher.dispatch(request, {
      onRequestStart(controller) {
        transfer = controller;
      },
      onResponseStart(_controller, statusCode, headers) {
        if (statusCode >= 200) resolve({ statusCode, headers, body });
      },
      onResponseData(controller, chunk) {
        queue.push(chunk);
        if ((queued += chunk.length) > QUEUED_BYTES) controller.pause();
        wake?.();
      },
      onResponseEnd() {
        ended = true;
        wake?.();
      },
      onResponseError(_controller, error) {
        ended = true;
        failure ??= error;
        reject(error);
        wake?.();
      },
    });
  });
}
