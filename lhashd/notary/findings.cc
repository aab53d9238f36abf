#include "lhashd/notary/findings.h"

#include "common/log.h"
#include "lhashd/notary/annexes.h"
#include "lhashd/tables.h"

namespace safius::lhashd {
namespace {

constexpr size_t kMaxGuilty = 1 << 20;

std::string topic_key(std::string_view kind, std::string_view topic) {
  return ByteWriter().put(Table::kTopics).put_sized(kind).append(topic).take();
}

bool is_about_block(const Finding& finding) { return finding.block.address != Address{}; }

}  // namespace

void Finding::write_to(ByteWriter& writer) const {
  writer.put(number).put(state).put(seconds).put_sized(kind).put_sized(topic);
  writer.put(static_cast<uint32_t>(guilty.size()));
  for (const std::string& name : guilty) writer.put_sized(name);
  block.write_to(writer.put_sized(explanation));
  writer.put(proof_bytes);
}

Finding Finding::read_from(ByteReader& reader) {
  Finding finding{reader.get<uint64_t>(), reader.get<FindingState>(), reader.get<uint64_t>(),
                  std::string(reader.get_sized()), std::string(reader.get_sized())};
  finding.guilty.resize(reader.get_count(sizeof(uint32_t), kMaxGuilty));
  for (std::string& name : finding.guilty) name = reader.get_sized();
  finding.explanation = reader.get_sized();
  finding.block = BlockRef::read_from(reader);
  finding.proof_bytes = reader.get<uint64_t>();
  return finding;
}

Status Findings::load() {
  TRY(scan(0, [this](const Finding& finding) {
    last_number_ = finding.number;
    count(finding, 1);
    return true;
  }));
  // A proof outlives a state that was rebuilt without its finding.
  while (env_.disk.exists(proof_path(last_number_ + 1))) ++last_number_;
  return {};
}

Result<Finding> Findings::record(Finding finding, std::string_view proof) {
  const std::lock_guard lock(writing_);
  ASSIGN(auto earlier, find(finding.kind, finding.topic));
  if (earlier &&
      (earlier->state == FindingState::kOpen || earlier->state == FindingState::kClosed)) {
    return std::move(*earlier);
  }
  finding.seconds = env_.clock.wall_time().seconds;
  finding.proof_bytes = proof.size();
  const bool is_repeat = earlier && proof.empty() && earlier->state == FindingState::kMended;
  const bool is_over_limit =
      (!is_repeat && last_number_ >= kMaxFindings) ||
      (finding.state == FindingState::kOpen && is_about_block(finding) &&
       counts().open_about_blocks >= most_open_findings(finding.block.filegroup)) ||
      (finding.state == FindingState::kClosed &&
       counts().closed_proof_bytes + proof.size() > kMaxClosedProofBytes);
  if (is_over_limit) {
    log::error("a finding is not recorded, as there are too many: {}", finding.explanation);
    finding.proof_bytes = 0;
    return finding;
  }
  finding.number = is_repeat ? earlier->number : ++last_number_;
  if (!proof.empty()) {
    TRY(journal_.write_beside(
        Annex::kProof, [&] { return encode_proof_annex(finding.number, proof); },
        [&] { return write_proof(env_.disk, directory_, finding.number, proof); }));
  }
  TRY(write(finding, std::nullopt));
  log::error("finding {} ({}): {}", finding.number, finding.kind, finding.explanation);
  return finding;
}

Result<std::optional<Finding>> Findings::find(std::string_view kind, std::string_view topic) {
  ASSIGN(const auto row, find_row<NumberRow>(journal_, topic_key(kind, topic)));
  if (!row) return std::nullopt;
  return get(row->value);
}

Status Findings::settle(std::string_view kind, std::string_view topic, FindingState state) {
  if (counts().open == 0) return {};
  const std::lock_guard lock(writing_);
  ASSIGN(const auto before, find(kind, topic));
  if (!before || before->state != FindingState::kOpen) return {};
  Finding after = *before;
  after.state = state;
  TRY(write(after, before));
  log::info("finding {} is {}", after.number,
            state == FindingState::kMended ? "mended" : "accepted");
  return {};
}

Result<Finding> Findings::get(uint64_t number) {
  ASSIGN(auto found, find_row<Finding>(journal_, key_of(Table::kFindings, number)));
  if (found) return std::move(*found);
  return fail(Errc::kNotFound, "there is no finding {}; `safius-admin dispute list` lists them",
              number);
}

Status Findings::scan(uint64_t after_number, const std::function<bool(const Finding&)>& visit) {
  return journal_.scan(key_of(Table::kFindings), key_of(Table::kFindings, after_number),
                       [&](std::string_view key, std::string_view value) -> Result<bool> {
                         ASSIGN(const auto finding, decode_row<Finding>(key, value));
                         return finding.number == after_number || visit(finding);
                       });
}

Result<size_t> Findings::count_topics(std::string_view kind, std::string_view topic_prefix) {
  ASSIGN(const auto topics, names_under(journal_, topic_key(kind, topic_prefix)));
  return topics.size();
}

Result<std::string> Findings::read_proof(uint64_t number, uint64_t offset, size_t most_bytes) {
  ASSIGN(const auto file, env_.disk.open(proof_path(number), OpenMode::kRead));
  std::string piece(most_bytes, '\0');
  ASSIGN(const size_t size, file->read_at(offset, mutable_bytes_of(piece)));
  piece.resize(size);
  return piece;
}

Findings::Counts Findings::counts() {
  const std::lock_guard lock(mutex_);
  return counts_;
}

std::string Findings::proof_path(uint64_t number) const {
  return proof_path_in(directory_, number);
}

void Findings::count(const Finding& finding, uint64_t sign) {
  const std::lock_guard lock(mutex_);
  if (finding.state == FindingState::kClosed)
    counts_.closed_proof_bytes += sign * finding.proof_bytes;
  if (finding.state != FindingState::kOpen) return;
  counts_.open += sign;
  if (finding.proof_bytes > 0) counts_.open_verdicts += sign;
  if (is_about_block(finding)) counts_.open_about_blocks += sign;
}

void Findings::put(const Finding& finding, Batch& batch) {
  batch.put(key_of(Table::kFindings, finding.number), encode_row(finding));
  batch.put(topic_key(finding.kind, finding.topic), encode_row(NumberRow{finding.number}));
}

Status Findings::write(const Finding& finding, const std::optional<Finding>& replaced) {
  Batch batch;
  put(finding, batch);
  TRY(journal_.write(batch));
  if (replaced) count(*replaced, -uint64_t{1});
  count(finding, 1);
  return {};
}

}  // namespace safius::lhashd
