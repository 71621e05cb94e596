// A parallel loop on XLA's thread pool that cannot deadlock it.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <memory>
#include <new>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace jaxdgp {

// Calls body(0) ... body(tasks - 1) on at most `threads` threads. The caller takes
// tasks from the same counter as the workers, so it waits only for tasks that are
// running, never for a worker to start. A worker that starts late finds no task,
// and touches nothing but the progress, which it keeps alive.
//
// The first exception that a task throws, on any thread, ends the tasks that have not
// begun. It is thrown again here, once none is running.
template <typename Body>
void ParallelFor(xla::ffi::ThreadPool& pool, int64_t threads, int64_t tasks, const Body& body) {
  struct Progress {
    std::atomic<int64_t> taken{0}, done{0};
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
  };
  auto progress = std::make_shared<Progress>();
  auto work = [progress, tasks, call = &body] {
    for (int64_t task; (task = progress->taken++) < tasks; ++progress->done) {
      try {
        if (!progress->failed) (*call)(task);
      } catch (...) {
        if (!progress->failed.exchange(true)) progress->failure = std::current_exception();
      }
    }
  };
  try {
    for (int64_t helper = 1; helper < threads && helper < tasks; ++helper) {
      pool.Schedule(decltype(work)(work));
    }
  } catch (const std::bad_alloc&) {
    // The threads that were scheduled, and this one, can do all the work.
  }
  work();
  while (progress->done < tasks) std::this_thread::yield();
  if (progress->failed) std::rethrow_exception(progress->failure);
}

}  // namespace jaxdgp
