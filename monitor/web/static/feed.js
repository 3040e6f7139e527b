// The connection to the monitor. Silence counts as loss, as a dead network closes no socket.

const SILENCE_MS = 4000;
const RETRY_MS = 1000;

export class Feed {
  #socket = null;
  #timer;
  #expectingSinceMs;
  #watch = JSON.stringify({ tiles: [], page: null });
  #onFrame;
  #onLost;

  /** `onFrame(frame, isFirst)`: the first frame of a connection is complete, later ones hold changes. */
  constructor(onFrame, onLost) {
    this.#onFrame = onFrame;
    this.#onLost = onLost;
    this.#connect();
  }

  watch(tiles, page) {
    const message = JSON.stringify({ tiles, page });
    if (message === this.#watch) return;
    this.#watch = message;
    if (this.#socket?.readyState === WebSocket.OPEN) this.#socket.send(message);
  }

  /** Timers stand still while a computer sleeps; the date does not. Call this before drawing. */
  checkAge() {
    if (this.#socket.onmessage && Date.now() - this.#expectingSinceMs > 2 * SILENCE_MS) this.#lose();
  }

  #connect() {
    const url = new URL("dashboard/feed", document.baseURI);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url));
    let isFirst = true;
    socket.onopen = () => socket.send(this.#watch);
    socket.onclose = () => this.#lose();
    socket.onmessage = ({ data }) => {
      this.#onFrame(JSON.parse(data), isFirst);
      // Only now: a page that fails to show a frame must end up covered, not frozen.
      isFirst = false;
      this.#expectFrame();
      socket.send('"next"');
    };
    this.#expectFrame();
  }

  #expectFrame() {
    this.#expectingSinceMs = Date.now();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#lose(), SILENCE_MS);
  }

  #lose() {
    const socket = this.#socket;
    socket.onopen = socket.onclose = socket.onmessage = null;
    socket.close();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#connect(), RETRY_MS);
    this.#onLost();
  }
}
