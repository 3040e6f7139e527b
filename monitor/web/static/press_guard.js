// Keeps a press that was meant for one thing from landing on another that has just taken its place.

const READING_MS = 1000;
const SMALL_MOVE_PX = 16; // under half a button, so that a press still lands on the one it was aimed at

/** The guard of a button, and of the `area` around it: after a change, both ignore presses for a moment. */
export class PressGuard {
  #button;
  #timer;
  #shown = null;
  #isReady = false;
  #pressBeganReady = false;

  constructor(button, area = button) {
    this.#button = button;
    area.addEventListener("pointerdown", () => (this.#pressBeganReady = this.#isReady));
    area.addEventListener("click", (event) => this.#check(event), { capture: true });
    // A key that is held down would press whatever comes next.
    area.addEventListener("keydown", (event) => {
      if (event.repeat && event.key === "Enter") event.preventDefault();
    });
  }

  /** Call after each layout. `meaning` is a string that differs whenever a press would do something else. */
  watch(meaning, { offsetLeft: x, offsetTop: y }) {
    const before = this.#shown;
    if (before?.meaning === meaning && Math.hypot(x - before.x, y - before.y) <= SMALL_MOVE_PX) return;
    this.#shown = { meaning, x, y };
    this.restart();
  }

  restart() {
    this.#setReady(false);
    this.#pressBeganReady = false;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#setReady(true), READING_MS);
  }

  #setReady(isReady) {
    this.#isReady = isReady;
    this.#button.ariaDisabled = !isReady;
  }

  /** A click's `detail` counts the clicks in a row, and is 0 from the keyboard. */
  #check(event) {
    const isMeant = event.detail === 0 || (event.detail === 1 && this.#pressBeganReady);
    if (this.#isReady && isMeant) return;
    event.preventDefault();
    event.stopImmediatePropagation();
  }
}
