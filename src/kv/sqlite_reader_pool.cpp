#include "kv/sqlite_reader_pool.h"

namespace hither::kv::sqlite {

ReaderPool::ReaderPool(std::vector<Connection> readers) : readers_(std::move(readers)) {
  for (Connection& reader : readers_) {
    idle_.push_back(&reader);
  }
}

ReaderPool::Loan ReaderPool::borrow() {
  std::unique_lock lock(mutex_);
  returned_.wait(lock, [this] { return !idle_.empty(); });
  Connection* reader = idle_.back();
  idle_.pop_back();
  return {reader, GiveBack{.pool = this, .round = round_}};
}

void ReaderPool::await_current_loans() {
  std::unique_lock lock(mutex_);
  ++round_;
  old_loans_ = readers_.size() - idle_.size();
  old_loans_ended_.wait(lock, [this] { return old_loans_ == 0; });
}

void ReaderPool::GiveBack::operator()(Connection* reader) const {
  const std::scoped_lock lock(pool->mutex_);
  pool->idle_.push_back(reader);
  pool->returned_.notify_one();
  if (round != pool->round_ && --pool->old_loans_ == 0) {
    pool->old_loans_ended_.notify_one();
  }
}

}  // namespace hither::kv::sqlite
