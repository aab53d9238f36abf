#include "tests/sim/application.h"

#include "tests/sim/contents.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

// Somebody else may delete a file between its lookup and its use.
Status unless_gone(Status status) {
  return status || status.error().code == Errc::kStale ? Status() : std::move(status);
}

Edit draw_write() {
  Edit edit = draw_edit();
  edit.kind = Edit::Kind::kWrite;
  return edit;
}

// As the volume and the filesystem count it: a partly written record takes room for all of it.
uint64_t room_for(const Inode& inode, const Edit& edit) {
  return edit.length + 2 * inode.record_bytes();
}

}  // namespace

Application::Application(Site& site, VolumeManager& manager)
    : site_(site), model_(site.model), manager_(manager), run_(model_.begin_run()) {
  manager_.set_observer(this);
}

Application::~Application() { manager_.set_observer(nullptr); }

Result<Application::Opened> Application::inspect(Tick began, InodeNumber inode, Result<Pin> pin) {
  if (pin && (*pin)->is_orphan()) pin = fail(Errc::kStale, "it has no name");
  if (!pin && pin.error().code == Errc::kStale) model_.saw_none(began, inode);
  TRY(pin);
  const Version& version = model_.saw(run_, began, inode, version_of(**pin));
  return Opened{std::move(*pin), &version};
}

Result<Application::Opened> Application::open(InodeNumber inode, LockMode mode) {
  const Tick began = model_.tick();
  return inspect(began, inode, manager_.pin(inode, mode));
}

Version& Application::change(Opened& opened, Tick began, const Edit& edit) {
  Version& version = model_.change(run_, began, opened.pin->number(), opened.version->id, edit);
  opened.version = &version;
  tally("calls: a change");
  return version;
}

Status Application::write(Opened& opened, Update& update, Tick began, const Edit& edit) {
  const Version& version = change(opened, began, edit);
  stamp(*opened.pin, update, version);
  Status written = opened.pin->write(update, edit.offset, bytes_of(bytes_written_by(version)));
  if (!written) model_.blur(version.id, edit);
  return written;
}

Status Application::edit(Opened& opened, const Edit& edit) {
  const Tick began = model_.tick();
  const uint64_t old_stamp = opened.pin->stamp();
  const auto on_step = [&](Update& update) {
    stamp(*opened.pin, update, change(opened, began, edit));
  };
  Status done;
  if (edit.kind == Edit::Kind::kWrite) {
    ASSIGN(Update update,
           manager_.begin_update({&opened.pin}, UpdateKind::kGrow, room_for(*opened.pin, edit)));
    done = write(opened, update, began, edit);
  } else if (edit.kind == Edit::Kind::kZero) {
    done = manager_.punch(opened.pin, edit.offset, edit.length, on_step);
  } else {
    done = manager_.resize(opened.pin, edit.offset, on_step);
  }
  if (!done && opened.pin->stamp() != old_stamp) model_.blur(opened.version->id, edit);
  model_.end_update(run_, began);
  return done;
}

Status Application::write_together(InodeNumber first, InodeNumber second) {
  ASSIGN(Opened lower, open(std::min(first, second), LockMode::kExclusive));
  ASSIGN(Opened higher, open(std::max(first, second), LockMode::kExclusive));
  const Tick began = model_.tick();
  const Edit both = draw_write();
  Status written;
  {
    ASSIGN(Update update,
           manager_.begin_update({&lower.pin, &higher.pin}, UpdateKind::kGrow,
                                 room_for(*lower.pin, both) + room_for(*higher.pin, both)));
    written = write(lower, update, began, both);
    if (written) written = write(higher, update, began, both);
  }
  model_.end_update(run_, began);
  return written;
}

Status Application::create(const std::string& name) {
  ASSIGN(Opened directory, open(site_.share.top, LockMode::kExclusive));
  if (directory.version->names.contains(name)) return {};
  const Tick began = model_.tick();
  Pin file;
  {
    ASSIGN(Update update, manager_.begin_update({&directory.pin}, UpdateKind::kGrow));
    ASSIGN(file, manager_.create_inode(update, site_.share.id,
                                       dice.among({kChunkBytes, kChunkBytes, kFileRecordBytes})));
    stamp(*file, update, model_.change(run_, began, file->number(), 0, {}));
    Version& listing = change(directory, began, {});
    listing.names[name] = file->number();
    stamp(*directory.pin, update, listing);
  }
  model_.end_update(run_, began);
  return {};
}

Status Application::unlink(const std::string& name) {
  ASSIGN(Opened directory, open(site_.share.top, LockMode::kExclusive));
  if (!directory.version->names.contains(name)) return {};
  const InodeNumber number = directory.version->names.at(name);
  ASSIGN(Opened file, open(number, LockMode::kExclusive));
  const Tick began = model_.tick();
  {
    ASSIGN(Update update, manager_.begin_update({&directory.pin, &file.pin}, UpdateKind::kShrink));
    Version& last = change(file, began, {});
    last.is_orphan = true;
    stamp(*file.pin, update, last);
    file.pin->make_orphan(update);
    Version& listing = change(directory, began, {});
    listing.names.erase(name);
    stamp(*directory.pin, update, listing);
  }
  model_.end_update(run_, began);
  file.pin.reset();
  directory.pin.reset();
  // It stays open for a while.
  if (!site_.is_calm && dice.one_in(2)) sleep_for(dice.spread(site_.plan.lease));
  manager_.reap(number);
  return {};
}

Status Application::use_files() {
  ASSIGN(Opened directory, open(site_.share.top, LockMode::kShared));
  TRY(check_part(*directory.pin, *directory.version));
  directory.pin.reset();
  const Names& names = directory.version->names;
  const std::string name = slot_name(dice.below(site_.plan.files));
  if (!names.contains(name)) return create(name);
  if (dice.one_in(12)) return unless_gone(unlink(name));
  const InodeNumber number = names.at(name);
  if (const InodeNumber other = dice.among(names).second; other != number && dice.one_in(4)) {
    return unless_gone(write_together(number, other));
  }
  const bool only_reads = dice.one_in(3);
  Result<Opened> file = open(number, only_reads ? LockMode::kShared : LockMode::kExclusive);
  if (!file) return unless_gone(Failure(file.error()));
  return only_reads ? check_part(*file->pin, *file->version) : edit(*file, draw_edit());
}

Status Application::use_volume() {
  const InodeNumber top = site_.volume.top;
  const bool only_reads = dice.one_in(4);
  const Tick began = model_.tick();
  Result<Opened> volume = inspect(
      began, top, manager_.hold(top, only_reads ? LockMode::kShared : LockMode::kExclusive));
  if (!volume) return volume.error().code == Errc::kBusy ? Status() : Failure(volume.error());
  for (uint64_t calls = dice.spread(8); calls > 0; --calls) {
    sleep_for(dice.spread(site_.plan.longest_pause_for_thought));
    const Tick again = model_.tick();
    TRY(manager_.confirm(volume->pin));
    model_.saw(run_, again, top, version_of(*volume->pin));
    TRY(only_reads || dice.one_in(3) ? check_part(*volume->pin, *volume->version)
                                     : edit(*volume, draw_edit()));
    if (dice.one_in(4)) TRY(flush());
  }
  return {};
}

Status Application::as_flush(const std::function<Status()>& call) {
  const Tick began = model_.begin_flush(run_);
  trace("flushes");
  Status flushed = call();
  trace("has flushed: {}", flushed ? "ok" : flushed.error().message);
  if (flushed) tally("calls: a flush is acknowledged");
  using enum Model::Flushed;
  model_.end_flush(run_, began,
                   flushed ? kAll : (flushed.error().code == Errc::kFenced ? kSomeLost : kFailed));
  return flushed;
}

Status Application::flush() {
  return as_flush([this] { return manager_.flush(); });
}

Status Application::close() {
  return as_flush([this] { return manager_.close(); });
}

Status Application::leave_mark() {
  ASSIGN(Opened directory, open(site_.share.top, LockMode::kExclusive));
  TRY(edit(directory, {Edit::Kind::kResize, dice.below(100)}));
  directory.pin.reset();
  return flush();
}

Status Application::read_everything(std::optional<Tick> snapshot) {
  std::deque<InodeNumber> unread = {site_.share.top, site_.volume.top};
  for (; !unread.empty(); unread.pop_front()) {
    const InodeNumber number = unread.front();
    const Tick began = model_.tick();
    const Result<Pin> pin = manager_.pin(number, LockMode::kShared);
    if (!pin && pin.error().code == Errc::kStale) {
      broken("durable", "inode {} has a name, and is gone", raw(number));
    }
    TRY(pin);
    const Version& version = snapshot ? model_.saw_in_snapshot(*snapshot, number, version_of(**pin))
                                      : model_.saw(run_, began, number, version_of(**pin));
    TRY(check_whole(**pin, version));
    for (const auto& [name, inode] : version.names) unread.push_back(inode);
  }
  return {};
}

Status Application::delete_everything() {
  for (size_t slot = 0; slot < site_.plan.files; ++slot) TRY(unlink(slot_name(slot)));
  for (const InodeNumber top : {site_.share.top, site_.volume.top}) {
    ASSIGN(Opened opened, open(top, LockMode::kExclusive));
    TRY(edit(opened, {Edit::Kind::kResize}));
  }
  return {};
}

}  // namespace safius::sim
