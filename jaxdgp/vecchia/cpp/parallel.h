// A parallel loop on XLA's thread pool that cannot deadlock it.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace jaxdgp {

// Calls body(0) ... body(tasks - 1) on at most `threads` threads. The caller takes
// tasks from the same counter as the workers, so it waits only for tasks that are
// running, never for a worker to start. A worker that starts late finds no task,
// and touches nothing but the counters, which it keeps alive.
template <typename Body>
void ParallelFor(xla::ffi::ThreadPool& pool, int64_t threads, int64_t tasks, const Body& body) {
  struct Counters {
    std::atomic<int64_t> taken{0}, done{0};
  };
  auto counters = std::make_shared<Counters>();
  auto work = [counters, tasks, call = &body] {
    for (int64_t task; (task = counters->taken++) < tasks; ++counters->done) (*call)(task);
  };
  for (int64_t helper = 1; helper < threads && helper < tasks; ++helper) {
    pool.Schedule(decltype(work)(work));
  }
  work();
  while (counters->done < tasks) std::this_thread::yield();
}

}  // namespace jaxdgp
