// Sharing tasks among torch's threads.
#pragma once

#include <atomic>
#include <new>

#include "vector.h"

// As `torch.get_num_threads()` was when the kernel was called; 1 within a task.
inline thread_local int thread_count = 1;

// Run task(0) to task(count - 1), which read about so many entries in all and must not depend on
// one another.
template <class Task>
void in_parallel(Index count, Index entries, Task task) {
  constexpr Index kEntriesPerThread = 1 << 14;  // fewer are done before a thread has woken
  const int available = thread_count;
  const int threads = int(std::min({Index(available), count, entries / kEntriesPerThread}));
  if (threads < 2) {
    for (Index k = 0; k < count; ++k) task(k);
    return;
  }
  std::atomic<bool> exhausted = false;
  thread_count = 1;
#ifdef _OPENMP
#pragma omp parallel for num_threads(threads) schedule(static)
#endif
  for (Index k = 0; k < count; ++k) {
    try {
      task(k);
    } catch (const std::bad_alloc&) {
      exhausted = true;
    }
  }
  thread_count = available;
  if (exhausted) throw std::bad_alloc();
}
