// Takes the place of the C library's threads in the whole program, LevelDB included. The product
// thus runs as it is built for users.
#include "tests/sim/world/threads.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace safius::sim {
namespace {

// These lie in the C library's types, which start as zeros.
struct Exclusion {
  WaitList waiters;
  int32_t holders = 0;  // -1 for one that admits no other
};

template <typename Overlay, typename Native>
Overlay& overlay(Native* native) {
  static_assert(sizeof(Overlay) <= sizeof(Native));
  return *reinterpret_cast<Overlay*>(native);
}

void acquire(Exclusion& lock, bool is_shared) {
  while (is_shared ? lock.holders < 0 : lock.holders != 0) wait(lock.waiters);
  lock.holders = is_shared ? lock.holders + 1 : -1;
}

void release(Exclusion& lock) {
  lock.holders = std::max(lock.holders - 1, 0);
  wake_all(lock.waiters);
}

template <typename Native>
int switch_and_acquire(Native* lock, bool is_shared) {
  maybe_switch();
  acquire(overlay<Exclusion>(lock), is_shared);
  return 0;
}

template <typename Native>
int release_and_switch(Native* lock) {
  release(overlay<Exclusion>(lock));
  maybe_switch();
  return 0;
}

}  // namespace

void wait_on_condition(pthread_cond_t* condition, pthread_mutex_t* mutex, Time deadline) {
  release(overlay<Exclusion>(mutex));
  wait(overlay<WaitList>(condition), deadline);
  acquire(overlay<Exclusion>(mutex), false);
}

#define SAFIUS_REPLACES(name) asm(#name) __attribute__((visibility("default")))

int create_thread(pthread_t* out, const pthread_attr_t*, void* (*body)(void*), void* argument)
    SAFIUS_REPLACES(pthread_create);
int create_thread(pthread_t* out, const pthread_attr_t*, void* (*body)(void*), void* argument) {
  *out = reinterpret_cast<pthread_t>(spawn(current_process(), [=] { body(argument); }));
  maybe_switch();
  return 0;
}

int join_thread(Thread* thread, void**) SAFIUS_REPLACES(pthread_join);
int join_thread(Thread* thread, void**) {
  join(thread);
  return 0;
}

int yield_thread() SAFIUS_REPLACES(sched_yield);
int yield_thread() {
  sleep_for({});
  return 0;
}

int lock_mutex(pthread_mutex_t* mutex) SAFIUS_REPLACES(pthread_mutex_lock);
int lock_mutex(pthread_mutex_t* mutex) { return switch_and_acquire(mutex, false); }

int try_mutex(pthread_mutex_t* mutex) SAFIUS_REPLACES(pthread_mutex_trylock);
int try_mutex(pthread_mutex_t* mutex) {
  if (overlay<Exclusion>(mutex).holders != 0) return EBUSY;
  acquire(overlay<Exclusion>(mutex), false);
  return 0;
}

int unlock_mutex(pthread_mutex_t* mutex) SAFIUS_REPLACES(pthread_mutex_unlock);
int unlock_mutex(pthread_mutex_t* mutex) { return release_and_switch(mutex); }

int destroy_mutex(pthread_mutex_t*) SAFIUS_REPLACES(pthread_mutex_destroy);
int destroy_mutex(pthread_mutex_t*) { return 0; }

int lock_for_reading(pthread_rwlock_t* lock) SAFIUS_REPLACES(pthread_rwlock_rdlock);
int lock_for_reading(pthread_rwlock_t* lock) { return switch_and_acquire(lock, true); }

int lock_for_writing(pthread_rwlock_t* lock) SAFIUS_REPLACES(pthread_rwlock_wrlock);
int lock_for_writing(pthread_rwlock_t* lock) { return switch_and_acquire(lock, false); }

int unlock_either(pthread_rwlock_t* lock) SAFIUS_REPLACES(pthread_rwlock_unlock);
int unlock_either(pthread_rwlock_t* lock) { return release_and_switch(lock); }

int await_signal(pthread_cond_t* condition, pthread_mutex_t* mutex)
    SAFIUS_REPLACES(pthread_cond_wait);
int await_signal(pthread_cond_t* condition, pthread_mutex_t* mutex) {
  wait_on_condition(condition, mutex, kForever);
  return 0;
}

int signal_one(pthread_cond_t* condition) SAFIUS_REPLACES(pthread_cond_signal);
int signal_one(pthread_cond_t* condition) {
  wake_one(overlay<WaitList>(condition));
  return 0;
}

int signal_all(pthread_cond_t* condition) SAFIUS_REPLACES(pthread_cond_broadcast);
int signal_all(pthread_cond_t* condition) {
  wake_all(overlay<WaitList>(condition));
  return 0;
}

int destroy_condition(pthread_cond_t*) SAFIUS_REPLACES(pthread_cond_destroy);
int destroy_condition(pthread_cond_t*) { return 0; }

// A thread that met another's unfinished initialisation would wait for it in the kernel.
int run_once(pthread_once_t* flag, void (*body)()) SAFIUS_REPLACES(pthread_once);
int run_once(pthread_once_t* flag, void (*body)()) {
  if (std::exchange(*flag, 1) != 0) return 0;
  Uninterrupted::begin();
  body();
  Uninterrupted::end();
  return 0;
}

int begin_static(const bool* is_made) SAFIUS_REPLACES(__cxa_guard_acquire);
int begin_static(const bool* is_made) {
  if (*is_made) return 0;
  Uninterrupted::begin();
  return 1;
}

void end_static(bool* is_made) SAFIUS_REPLACES(__cxa_guard_release);
void end_static(bool* is_made) {
  *is_made = true;
  Uninterrupted::end();
}

}  // namespace safius::sim
