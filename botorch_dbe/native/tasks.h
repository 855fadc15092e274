// Threads for work of about a millisecond, or whose parts differ in size or wait for each
// other.
#pragma once
#include <atomic>
#include <memory>
#include <thread>

#include "vectors.h"

template <class Condition>
void wait_until(const Condition& holds) {
  while (!holds()) std::this_thread::yield();
}

// Runs `task(i)` for each i below `count`. Tasks start in order, so one may wait for an earlier
// one. None may throw. `work` is in nanoseconds for all of them.
//
// The caller takes tasks too, and waits for tasks, not for threads. A thread that gets a core too
// late finds none left, and ends without having touched anything but the queue that it co-owns.
template <class Task>
void for_tasks(const Task& task, Size count, double work, Size threads) {
  auto loop = [&task](Size first, Size last) {
    for (Size i = first; i < last; ++i) task(i);
  };
  threads = std::min({threads, count, Size(std::sqrt(work / 2e5))});  // Each takes time to start.
  if (threads < 2) return run_items(loop, 0, count);
  struct Queue {
    std::atomic<Size> started{0}, finished{0};
    std::atomic<bool> out_of_memory{false};
  };
  auto queue = std::make_shared<Queue>();
  auto take = [queue, count, shared = &loop] {
    for (Size i = queue->started++; i < count; i = queue->started++) {
      try {
        run_items(*shared, i, i + 1);
      } catch (const std::exception&) {
        queue->out_of_memory = true;
      }
      ++queue->finished;
    }
  };
  try {
    for (Size i = 1; i < threads; ++i) std::thread(take).detach();
  } catch (const std::exception&) {  // The threads that did start do all the work.
  }
  take();
  wait_until([&] { return queue->finished == count; });
  if (queue->out_of_memory) throw std::bad_alloc();
}

// `for_items`, in a few tasks for each thread. `work` is in nanoseconds for each item.
template <class Loop>
void for_items_in_tasks(const Loop& loop, Size count, double work, Size threads) {
  Size parts =
      threads < 2 || work * count < 8e5 ? 1 : std::min(4 * std::min(threads, count), count);
  auto task = [&](Size i) { loop(count * i / parts, count * (i + 1) / parts); };
  for_tasks(task, parts, work * count, threads);
}
