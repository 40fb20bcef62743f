// A sortable table that makes only the rows in view.

const ROW_HEIGHT = 26;
const ROWS_MADE = 40;

/**
 * A column has a `title`, a `value(row)` to sort by, and may have a `text(value, row)`, which
 * returns a string or a node. `decorate(tr, row)` can add to each row as it is made.
 */
class Table {
  constructor(box, columns, rows, decorate = () => {}) {
    Object.assign(this, { box, decorate, order: null, body: element("tbody") });
    this.columns = columns.map((column) => ({
      ...column,
      className: rows.some((row) => typeof column.value(row) === "number") ? "number" : "",
    }));
    this.heads = this.columns.map((column) => {
      const button = element("button", { onclick: () => this.sortBy(column) }, column.title);
      button.title = column.key ? `In the filter: ${column.key}` : "";
      return element("th", { className: column.className }, button);
    });
    this.table = element("table", {}, element("thead", {}, element("tr", {}, ...this.heads)), this.body);
    box.replaceChildren(this.table);
    box.onscroll = () => this.fill();
    this.show(rows);
  }

  sortBy(column) {
    const sign = this.order?.column === column ? -this.order.sign : 1;
    this.order = { column, sign };
    this.heads.forEach((head, index) => {
      head.ariaSort = this.columns[index] !== column ? null : sign > 0 ? "ascending" : "descending";
    });
    this.show(this.rows);
  }

  /** Show some rows in the current order. Empty cells come last, whichever way it runs. */
  show(rows) {
    this.rows = rows;
    if (this.order) {
      const { column, sign } = this.order;
      const { compare } = new Intl.Collator("en", { numeric: true });
      const isName = !column.className && column.key !== "time";
      const ahead = isName ? compare : (a, b) => (a > b) - (a < b);
      this.rows = rows
        .map((row) => [column.value(row), row])
        .sort(([a], [b]) => (a == null) - (b == null) || sign * ahead(a, b))
        .map(([, row]) => row);
    }
    this.box.scrollTop = 0;
    this.fill();
  }

  reveal(row) {
    const top = this.rows.indexOf(row) * ROW_HEIGHT;
    if (top >= 0) this.box.scrollTop = clamp(this.box.scrollTop, top + 2 * ROW_HEIGHT - this.box.clientHeight, top);
    this.fill();
  }

  fill() {
    const first = clamp(Math.floor(this.box.scrollTop / ROW_HEIGHT) - 10, 0, Math.max(0, this.rows.length - ROWS_MADE));
    const made = this.rows.slice(first, first + ROWS_MADE);
    // Empty rows stand for the rest, so that the scroll bar tells the truth.
    const spacer = (count) => element("tr", { ariaHidden: "true", style: `height:${count * ROW_HEIGHT}px` });
    const rest = this.rows.length - first - made.length;
    this.body.replaceChildren(spacer(first), ...made.map((row) => this.makeRow(row)), spacer(rest));
  }

  makeRow(row) {
    const plain = (value) => (typeof value === "number" && !Number.isInteger(value) ? rounded(value, 4) : value);
    const cells = this.columns.map(({ value, text = plain, className }) =>
      element("td", { className }, value(row) == null ? "" : text(value(row), row)),
    );
    const tr = element("tr", {}, ...cells);
    this.decorate(tr, row);
    return tr;
  }
}

function eventTable() {
  const table = new Table($("events"), COLUMNS, EVENTS, (tr, event) => {
    tr.ariaSelected = event === state.chosen;
    tr.className = event.xyz ? "" : "failed";
    tr.onclick = () => update({ chosen: event });
  });
  const step = (by) => {
    const next = table.rows[table.rows.indexOf(state.chosen) + by];
    if (next) update({ chosen: next });
  };
  $("previous").onclick = () => step(-1);
  $("next").onclick = () => step(1);
  $("events").onkeydown = (press) => {
    const by = { ArrowUp: -1, ArrowDown: 1 }[press.key];
    if (!by) return;
    press.preventDefault();
    step(by);
  };
  listeners.push((change) => {
    if (change.shown) table.show(state.shown);
    if (change.chosen) table.reveal(state.chosen);
  });
}
