import("./server.js").then(({ report }) => report((name) => require(name)))
